"""Times that count from a date, as in "hours since 1900-01-01". Their units mean what the cftime library says."""

import re

import cftime
import numpy as np
import xarray as xr

from nenkf_dask.errors import InputError

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_FIRST_GREGORIAN_DAY = (1582, 10, 15)
_ROUND_SECONDS = (86400, 3600, 1800, 900, 600, 300, 60, 30, 10, 1)


def is_cf_time(variable: xr.DataArray) -> bool:
    return bool(re.search(r"\ssince\s", str(variable.attrs.get("units", "")), re.IGNORECASE))


def decode_times(variable: xr.DataArray, numbers: np.ndarray, origin: str) -> np.ndarray:
    """Return the dates as datetime64, or as cftime's on a model's calendar. ``numbers`` has NaN where there is none."""
    units = " ".join(variable.attrs["units"].split())
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    is_known = ~np.isnan(numbers)
    known = numbers[is_known].astype(float if numbers.dtype.kind == "f" else numbers.dtype)
    if units.lower().startswith("nanosecond"):  # xarray writes this unit, which cftime lacks.
        units = re.sub(r"^\w+", "microseconds", units)
        known = known // 1000
    try:
        dates = cftime.num2date(known, units, calendar)
        if numbers.dtype == np.float32 and len(known):
            dates = _without_rounding_errors(dates, known, units, calendar)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{origin}: cannot read the times {variable.name!r}, in {units!r} on the {calendar} calendar. Write them "
            "in days, hours or seconds since a date, or remove the units to count in model time."
        ) from error
    if calendar in _REAL_CALENDARS and all((date.year, date.month, date.day) >= _FIRST_GREGORIAN_DAY for date in dates):
        found = np.full(len(numbers), "NaT", "datetime64[us]")
        found[is_known] = [date.isoformat() for date in dates]
        return found
    if not is_known.all():
        raise InputError(f"{origin}: {variable.name!r} has a missing time. Give it, or remove that index.")
    return dates


def _without_rounding_errors(dates: np.ndarray, numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Single precision is a minute off after some decades of days. These are the round times that it stands for."""
    largest = abs(numbers).max()
    before, after = cftime.num2date([largest, largest + float(np.spacing(np.float32(largest)))], units, calendar)
    spacing = (after - before).total_seconds()
    in_seconds = f"seconds since {dates[0].year:04d}-01-01"
    seconds = cftime.date2num(dates, in_seconds, calendar).astype(float)
    for length in _ROUND_SECONDS:
        rounded = np.rint(seconds / length) * length
        if length > 2 * spacing and abs(rounded - seconds).max() <= spacing:
            return cftime.num2date(rounded, in_seconds, calendar)
    return dates
