"""The model time of each row, whether the source gives dates, parts of dates or numbers."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.calendar_time import axes_of_dates, elapsed_seconds
from nenkf_dask.readers.cells import Cells, TimePart
from nenkf_dask.readers.date_parts import could_be_hhmm, join_date_parts
from nenkf_dask.readers.dates import YEARS_FORMAT, read_dates, utc_offsets
from nenkf_dask.readers.numbers import read_numbers
from nenkf_dask.readers.numeric_times import axes_of_numbers
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.steps import TimeAxis, fits_steps
from nenkf_dask.readers.time_units import DAY, MONTH, YEAR, TimeUnit, unit_in_label, unit_in_name


@dataclass(frozen=True)
class Times:
    """The times of the rows, in the source's order."""

    axis: TimeAxis
    dates: np.ndarray | None  # datetime64[us], or None for numbers, durations and model calendars
    written: np.ndarray | pd.Index  # the numbers as an array, or else the dates or durations as an index
    utc_offsets: np.ndarray | None = None  # seconds by which each row's clock was ahead, if the dates have a zone


def read_times(cells: Cells, options: ReadOptions) -> Times:
    is_in_one_column = TimePart.WHOLE in cells.time_parts
    dates = read_dates(cells, options) if is_in_one_column else join_date_parts(cells, options)
    if dates is None:
        numbers = read_numbers(cells, cells.time, options.decimal)
        if cells.other_dates and _contradicts_other_dates(cells, numbers, options):
            raise _contradiction(cells, options)
        return Times(best_fit(axes_of_numbers(cells, numbers, options), options.dt), dates=None, written=numbers)

    axes = axes_of_dates(dates, _unit_for_dates(cells, options), options.dt, cells.origin)
    offsets = utc_offsets(cells.time) if isinstance(dates, pd.DatetimeIndex) else None
    if offsets is not None and np.ptp(offsets) and not any(fits_steps(axis, options.dt) for axis in axes):
        # The clock has changed, as it does in spring. Daily values are then a day apart by that clock alone.
        local_dates = dates + pd.to_timedelta(offsets, "s")
        axes = [*axes_of_dates(local_dates, _unit_for_dates(cells, options), options.dt, cells.origin), *axes]
    axis = best_fit(axes, options.dt)
    if isinstance(dates, pd.DatetimeIndex):
        return Times(axis, dates.to_numpy("datetime64[us]"), dates.as_unit("us"), offsets)
    return Times(axis, dates=None, written=dates)


def best_fit(axes: list[TimeAxis], dt: float) -> TimeAxis:
    """Return the first reading that fits the model's steps. If none does, the last, whose misfit is then reported."""
    for axis in axes[:-1]:
        if fits_steps(axis, dt):
            return axis
    return axes[-1]


def _unit_for_dates(cells: Cells, options: ReadOptions) -> TimeUnit:
    """Return `model.time_unit`, which only columns of years and months with a step of a twelfth can do without."""
    if options.unit is not None:
        return options.unit
    if list(cells.time_parts) == [TimePart.YEAR, TimePart.MONTH] and abs(12 * options.dt - 1) < 0.005:
        return YEAR
    raise InputError(
        f"{cells.origin} gives its times as dates. Set model.time_unit to the length of one unit of model time, "
        'such as "6h", "7D", "1 month" or "1 year".'
    )


def _contradicts_other_dates(cells: Cells, numbers: np.ndarray, options: ReadOptions) -> bool:
    """Tell whether dates in other columns show that the numbers are not the whole time, but perhaps a time of day."""
    was_chosen = options.time is not None
    if was_chosen and options.unit is None:
        return False
    try:
        dates = join_date_parts(replace(cells, time_parts=cells.other_dates), replace(options, date_format=None))
    except InputError:
        dates = None
    if not isinstance(dates, pd.DatetimeIndex) or dates.nunique() == 1:
        # Dates that are unreadable or all the same give no intervals to compare with.
        has_days = TimePart.DATE in cells.other_dates or TimePart.DAY in cells.other_dates
        return has_days and options.unit is not None and not was_chosen and could_be_hhmm(numbers)

    seconds = elapsed_seconds(dates)
    if options.unit is None:
        return bool((np.diff(seconds[np.argsort(numbers, kind="stable")]) < 0).any())
    counted = unit_in_label(cells.time.unit_label) or unit_in_name(cells.time.name) or options.unit
    if options.date_format == YEARS_FORMAT:
        counted = YEAR
    disagreement = np.ptp(numbers * counted.mean_seconds - seconds)
    # The 2 % allow for model years of 360 or 365 days.
    return bool(disagreement > _resolution(dates).mean_seconds + 0.02 * seconds.max())


def _resolution(dates: pd.DatetimeIndex) -> TimeUnit:
    """Say how coarse dates may be: those that all begin a month may stand for any day in it."""
    if dates.is_year_start.all():
        return YEAR
    if dates.is_month_start.all():
        return MONTH
    return DAY


def _contradiction(cells: Cells, options: ReadOptions) -> InputError:
    names = [column.name for column in cells.other_dates.values()]
    dates_alone = _as_toml(names[0] if len(names) == 1 else names)
    for_model_time = "remove model.time_unit and " if options.unit is not None else ""
    return InputError(
        f"{cells.origin}: the numbers in column {cells.time.name!r} do not keep pace with the dates in {dates_alone}. "
        f"To use the dates, set {cells.table}.time = {dates_alone}. If the numbers are a part of the date, such as its "
        f"time of day, set {cells.table}.time = {_as_toml([*names, cells.time.name])}. If they are model time, "
        f"{for_model_time}set {cells.table}.time = {_as_toml(cells.time.name)}."
    )


def _as_toml(names: str | list[str]) -> str:
    return json.dumps(names, ensure_ascii=False)
