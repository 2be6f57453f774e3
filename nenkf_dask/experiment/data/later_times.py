"""The times that follow a record, at its usual spacing. Monthly and yearly dates keep their place in the calendar."""

from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.paths import Document

_DAY = np.timedelta64(24, "h")
_SECOND = np.timedelta64(1, "s")
_ROUNDING_OF_MONTHS = 0.001  # A step such as 0.0833 years is a month.
_SAME_PLACE_DAYS = 3  # The middles of months differ by so many days.
_LAST_DAY = 30  # of a month, counted from 0


def _most_common(values: Array) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def later_times(record: Measurements, ahead: int, model: Document) -> tuple[Array, Array]:
    """Return the model steps (ahead,) from the record's last time to each later one, and their dates if it has any."""
    steps = record.steps(model["dt"])[1:]
    usual = _most_common(steps) if len(steps) else 1
    counts = np.arange(1, ahead + 1)
    dates = record.dates
    if dates is None:
        return usual * counts, np.zeros(0)
    from nenkf_dask.readers.time_units import YEAR, parse_time_unit  # The readers import pandas, which is slow.

    unit = parse_time_unit(model["time_unit"]) if "time_unit" in model else YEAR
    step_seconds = unit.mean_seconds * model["dt"]
    days, time_of_day = _as_days(dates)
    months = np.diff(days.astype("datetime64[M]")).astype(int)
    in_months = unit.months * usual * model["dt"]
    whole = round(in_months)
    if whole >= 1 and abs(in_months / whole - 1) < _ROUNDING_OF_MONTHS and np.all(months[steps == usual] == whole):
        return usual * counts, _months_later(days, whole * counts) + time_of_day
    if len(steps) == 0:
        return counts, dates[-1] + counts * np.timedelta64(round(1e6 * step_seconds), "us")
    # Dates at equal intervals, such as 30 days, may stay near one day of the month for a while.
    is_monthly = months.min() >= 1 and _days_off_their_place(days) <= (_SAME_PLACE_DAYS if np.ptp(steps) else 0)
    if is_monthly:  # The model counts days, or the like.
        later = _months_later(days, _most_common(months) * counts)
        if not unit.seconds:
            step_seconds = (days[-1] - days[0]) / _SECOND / steps.sum()
        later_steps = (later - days[-1]) / _SECOND / step_seconds
        if np.allclose(later_steps, np.rint(later_steps), rtol=0, atol=0.1):
            return np.rint(later_steps), later + time_of_day
    return usual * counts, dates[-1] + counts * _most_common(np.diff(dates)[steps == usual])


def _as_days(dates: Array) -> tuple[Array, np.timedelta64]:
    """Split dates into whole days and the last one's time of day, which may be negative.

    Midnight east of Greenwich lies on the day before in UTC, and by an hour less or more in summer.
    """
    time_of_day = dates[-1] - dates[-1].astype("datetime64[D]")
    readings = [time_of_day, time_of_day - _DAY]
    days = [(dates - reading + _DAY / 2).astype("datetime64[D]") for reading in readings]
    better = int(_days_off_their_place(days[1]) == 0 < _days_off_their_place(days[0]))
    return days[better], readings[better]


def _days_of_month(days: Array) -> tuple[Array, Array]:
    """Return each day's number, counted from 0, and whether that is the last of its month."""
    months = days.astype("datetime64[M]")
    return (days - months).astype(int), (days + 1).astype("datetime64[M]") > months


def _days_off_their_place(days: Array) -> int:
    """Say by how many days the places within their months differ. A short month may have cut one off."""
    numbers, is_month_end = _days_of_month(days)
    return 0 if is_month_end.all() else int(numbers.max() - numbers[~is_month_end].min())


def _months_later(days: Array, months: Array) -> Array:
    """Return the days so many ``months`` after the last."""
    numbers, is_month_end = _days_of_month(days)
    number = numbers.max() if is_month_end[-1] else numbers[-1]
    if is_month_end.all():
        number = _LAST_DAY
    later = days[-1].astype("datetime64[M]") + months
    last_days = (later + 1).astype("datetime64[D]") - 1
    return np.minimum(later.astype("datetime64[D]") + number, last_days)
