"""From a column of plain numbers to model time.

Without `model.time_unit`, numbers are model time. With it, what they count matters. If the source says what they count,
by a `units` attribute, a line of units or the column's name, they are converted. If it does not, they count time units,
unless they could also be dates that lie at other intervals. Then the user has to say which they are.
"""

import re

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.calendar_time import axes_of_dates, axes_of_years
from nenkf_dask.readers.cells import Cells, as_written
from nenkf_dask.readers.date_parts import could_be_hhmm
from nenkf_dask.readers.dates import NUMBERS_FORMAT, YEARS_FORMAT, digit_count, to_datetime
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.steps import TimeAxis, rounding_tolerance
from nenkf_dask.readers.time_units import DAY, SECOND, WEEK, YEAR, TimeUnit, unit_in_label, unit_in_name
from nenkf_dask.readers.weeks import how_to_read_weeks

_EARLIEST_LIKELY_YEAR = 1500
_LATEST_LIKELY_YEAR = 2300
_DIGIT_FORMATS = [
    *("%Y%j", "%Y%m", "%Y%m%d", "%Y%j%H", "%Y%m%d%H", "%Y%j%H%M"),
    *("%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y"),
    *("%y%m%d", "%y%j", "%y%m%d%H", "%y%m%d%H%M"),
]


def axes_of_numbers(cells: Cells, numbers: np.ndarray, options: ReadOptions) -> list[TimeAxis]:
    """Return the readings of the time column's numbers as model time, the plainest first."""
    unit = options.unit
    labelled_unit = unit_in_label(cells.time.unit_label)
    if options.date_format == YEARS_FORMAT:
        labelled_unit = YEAR
    counted = labelled_unit or unit_in_name(cells.time.name)

    if options.date_format != NUMBERS_FORMAT:
        if unit is not None and labelled_unit is None:
            _refuse_digit_dates(cells, numbers, unit, options.dt)
        if _could_be_weeks_of_several_years(numbers) and labelled_unit in (None, WEEK):
            raise _ambiguous(cells, how_to_read_weeks(cells.table))
        if unit is not None and counted is None:
            _refuse_other_calendars(cells, numbers, unit)
    if counted == YEAR or (counted is None and _could_be_years(numbers) and options.date_format != NUMBERS_FORMAT):
        return axes_of_years(numbers, unit or YEAR, options.dt)
    if unit is None or counted is None or counted == unit:
        return [TimeAxis(numbers, rounding_tolerance(numbers, options.dt))]
    return [_converted(cells, numbers, counted, unit, options.dt)]


def _converted(cells: Cells, numbers: np.ndarray, counted: TimeUnit, unit: TimeUnit, dt: float) -> TimeAxis:
    """Convert durations in one unit to model time since the earliest."""
    if bool(counted.months) != bool(unit.months):
        kind = "months" if counted.months else "a fixed length of time"
        example = "1 month" if counted.months else "1D"
        raise InputError(
            f"{cells.origin}: column {cells.time.name!r} counts {kind}, which cannot be converted to model.time_unit "
            f'without dates, since months differ in length. Choose a unit such as "{example}", or give dates. '
            "For model time, remove model.time_unit."
        )
    times = (numbers - numbers.min()) * counted.mean_seconds / unit.mean_seconds
    if (numbers % 1 == 0).all():
        return TimeAxis(times)
    return TimeAxis(times, rounding_tolerance(numbers, dt, scale=counted.mean_seconds / unit.mean_seconds))


def _could_be_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= _EARLIEST_LIKELY_YEAR and numbers.max() <= _LATEST_LIKELY_YEAR)


def _could_be_weeks_of_several_years(numbers: np.ndarray) -> bool:
    """Tell whether the numbers could be written as YYYYWW, and so jump at the turn of a year."""
    years = numbers // 100
    weeks = numbers % 100
    are_weeks = (weeks % 1 == 0).all() and weeks.min() >= 1 and weeks.max() <= 53
    return bool(_could_be_years(years) and np.ptp(years) > 0 and are_weeks)


def _ambiguous(cells: Cells, advice: str) -> InputError:
    return InputError(
        f"{cells.quote(0, cells.time)} could be a date or a model time. {advice} For model time, set "
        f'{cells.table}.date_format = "{NUMBERS_FORMAT}".'
    )


def _digit_dates(whole_numbers: np.ndarray, lengths: set[int]) -> dict[str, pd.DatetimeIndex]:
    """Read the numbers as dates, in each format that fits all of them. `lengths` are their digit counts as written."""
    readings = {}
    for date_format in _DIGIT_FORMATS:
        width = digit_count(date_format) or 0
        # Some dates may have lost a leading zero, but not all of them.
        if max(lengths) != width or min(lengths) < width - 1:
            continue
        texts = [f"{number:0{width}.0f}" for number in whole_numbers]
        dates = to_datetime(texts, date_format)
        if dates.hasnans or not _could_be_years(dates.year.to_numpy()):
            continue
        # Five digits are more often a spreadsheet's day numbers, which only a change of year tells from YYDDD.
        if date_format == "%y%j" and dates.year.nunique() == 1:
            continue
        # The parser also accepts fields with too few digits, which writing the dates out again reveals.
        if list(dates.strftime(date_format)) == texts:
            readings[date_format] = dates
    return readings


def _refuse_digit_dates(cells: Cells, numbers: np.ndarray, unit: TimeUnit, dt: float) -> None:
    """Refuse numbers that are all dates in some format of digits, if the dates lie at other intervals than they do."""
    if numbers.min() < 0 or numbers.max() >= 1e14:
        return
    whole_numbers = np.unique(np.floor(numbers))
    written = {re.split(r"[.,]", text)[0] for text in as_written(cells.time.data)}
    lengths = set(map(len, written))
    readings = _digit_dates(whole_numbers, lengths)
    for dates in readings.values():
        if np.allclose(axes_of_dates(dates, unit, dt, cells.origin)[0].times, whole_numbers - whole_numbers[0]):
            return
    if readings:
        first = np.searchsorted(whole_numbers, np.floor(numbers[0]))
        fixes = [
            f'If it is {dates[first]:%Y-%m-%d}, set {cells.table}.date_format = "{date_format}".'
            for date_format, dates in readings.items()
        ]
        weeks = [how_to_read_weeks(cells.table)] if _could_be_weeks_of_several_years(numbers) else []
        raise _ambiguous(cells, " ".join([*fixes, *weeks]))

    if lengths == {4} and any(text.startswith("0") for text in written) and could_be_hhmm(numbers):
        raise _ambiguous(
            cells,
            f'For a time of day, set {cells.table}.date_format = "%H%M", or list it after its date in '
            f"{cells.table}.time.",
        )


def _refuse_other_calendars(cells: Cells, numbers: np.ndarray, unit: TimeUnit) -> None:
    """Refuse numbers of the size of years, day numbers or Unix times, unless the time unit is what those count."""
    if _could_be_years(numbers) and unit != YEAR:
        raise _ambiguous(cells, f'For whole or decimal years, set {cells.table}.date_format = "{YEARS_FORMAT}".')
    first = numbers[0]
    could_be_excel = 10_000 <= first < 80_000 and unit != DAY
    could_be_unix = first >= 1e8 and unit != SECOND
    if could_be_excel or could_be_unix:
        raise _ambiguous(
            cells,
            f'For a spreadsheet\'s day numbers set {cells.table}.date_format = "excel", and for seconds since 1970 '
            '"unix". For other counts, put their unit in the column\'s name, as in "time (ms)".',
        )
    if 620_000 <= first < 840_000 and unit != DAY:
        raise _ambiguous(cells, f'For the day numbers of MATLAB, set {cells.table}.date_format = "matlab".')
    if 2_300_000 <= first < 2_500_000 and unit != DAY:
        raise _ambiguous(cells, 'For Julian days, call the column "JD".')
