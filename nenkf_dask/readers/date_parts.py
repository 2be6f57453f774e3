"""Joining a time that is spread over several columns, such as year, month and day, or a date and a time of day."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import (
    CLOCK_TIME,
    Cells,
    Column,
    ShapeError,
    TimePart,
    as_written,
    first_row,
    holds_clock_times,
    is_blank,
    is_text,
)
from nenkf_dask.readers.dates import read_dates, require_one_century, with_century
from nenkf_dask.readers.names import bare
from nenkf_dask.readers.numbers import read_numbers
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.weeks import week_system

_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# A season of three months stands for its middle month.
_SEASONS = ["djf", "jfm", "fma", "mam", "amj", "mjj", "jja", "jas", "aso", "son", "ond", "ndj"]


def join_date_parts(cells: Cells, options: ReadOptions) -> pd.Index:
    parts = cells.time_parts
    for column in parts.values():
        blank = is_blank(column.data)
        if blank.any():
            raise InputError(
                f"{cells.at(first_row(blank), column)}: this part of the time is missing. Give it, or remove the row."
            )
    if _format_describes_all_parts(cells, options.date_format):
        return _dates_in(cells, _side_by_side(list(parts.values())), options)

    if TimePart.DATE in parts:
        days = _dates_in(cells, parts[TimePart.DATE], options)
    else:
        days = pd.DatetimeIndex(_days(cells, options).astype("datetime64[us]"))
    microseconds = np.rint(_seconds_of_day(cells, options) * 1e6)
    return days + pd.TimedeltaIndex(microseconds.astype("timedelta64[us]"))


def could_be_hhmm(numbers: np.ndarray) -> bool:
    """Tell whether numbers could be times of day without their colon, such as 930 and 1400."""
    are_valid = (numbers >= 0) & (numbers <= 2400) & (numbers % 1 == 0) & (numbers % 100 < 60)
    return bool(are_valid.all() and numbers.max() >= 100)


def _format_describes_all_parts(cells: Cells, date_format: str | None) -> bool:
    """Beside a column of dates, a format without spaces or hours describes that column alone."""
    if date_format is None:
        return False
    if TimePart.DATE not in cells.time_parts or week_system(date_format):
        return True
    spaces_in_a_date = str(cells.time_parts[TimePart.DATE].data[0]).count(" ")
    return date_format.count(" ") > spaces_in_a_date


def _side_by_side(columns: list[Column]) -> Column:
    rows = zip(*(as_written(column.data) for column in columns), strict=True)
    name = " ".join(column.name for column in columns)
    return Column(name, np.array([" ".join(row) for row in rows], dtype=object))


def _dates_in(cells: Cells, column: Column, options: ReadOptions) -> pd.Index:
    # With a time unit, digits such as 20240131 are dates even if they all lie in one month.
    dates = read_dates(cells.with_time(column), replace(options, time_unit="1D"))
    if dates is None:
        raise ShapeError(
            f"{cells.quote(0, column)} is not a usual date. Describe the dates with {cells.table}.date_format, such as "
            '"%Y%j", or "excel" for a spreadsheet\'s day numbers.'
        )
    return dates


def _days(cells: Cells, options: ReadOptions) -> np.ndarray:
    """Return the day of each row, as datetime64[D]. Without a column of days it is the first of the month."""
    parts = cells.time_parts
    year_starts = (_years(cells, options) - 1970).astype("datetime64[Y]")
    if TimePart.DAY_OF_YEAR in parts:
        return _day_within(year_starts, cells, TimePart.DAY_OF_YEAR, options)
    month_starts = year_starts.astype("datetime64[M]")
    if TimePart.QUARTER in parts:
        month_starts += 3 * (_whole_numbers(cells, TimePart.QUARTER, 1, 4, options) - 1)
    if TimePart.MONTH in parts:
        month_starts += _whole_numbers(cells, TimePart.MONTH, 1, 12, options) - 1
    if TimePart.DAY in parts:
        return _day_within(month_starts, cells, TimePart.DAY, options)
    return month_starts.astype("datetime64[D]")


def _years(cells: Cells, options: ReadOptions) -> np.ndarray:
    """Years below 100 are a simulation's, unless they are called YY or jump as they do from 99 to 00."""
    years = _whole_numbers(cells, TimePart.YEAR, 0, 9999, options)
    is_called_yy = bare(cells.time_parts[TimePart.YEAR].name) == "yy"
    jumps = (np.diff(np.unique(years)) > 30).any()
    if years.max() < 100 and (is_called_yy or jumps or years.min() == 0):
        years = np.array([with_century(year) for year in years])
        require_one_century(cells, years)
    return years


def _day_within(period_starts: np.ndarray, cells: Cells, part: TimePart, options: ReadOptions) -> np.ndarray:
    """Return the days that a column counts within each row's month or year."""
    first_days = period_starts.astype("datetime64[D]")
    lengths = ((period_starts + 1).astype("datetime64[D]") - first_days).astype(np.int64)
    return first_days + (_whole_numbers(cells, part, 1, lengths, options) - 1)


def _seconds_of_day(cells: Cells, options: ReadOptions) -> np.ndarray:
    parts = cells.time_parts
    if TimePart.TIME_OF_DAY in parts:
        return _time_of_day(cells, TimePart.TIME_OF_DAY, options)
    seconds = np.zeros(len(cells.row_numbers))
    if TimePart.HOUR in parts and holds_clock_times(parts[TimePart.HOUR].data):
        return _time_of_day(cells, TimePart.HOUR, options)
    if TimePart.HOUR in parts:
        seconds += 3600 * _numbers_up_to(cells, TimePart.HOUR, 24, options)
    if TimePart.MINUTE in parts:
        seconds += 60 * _numbers_up_to(cells, TimePart.MINUTE, 60, options)
    if TimePart.SECOND in parts:
        seconds += _numbers_up_to(cells, TimePart.SECOND, 60, options)
    return seconds


def _time_of_day(cells: Cells, part: TimePart, options: ReadOptions) -> np.ndarray:
    """Return the seconds since midnight, from times written as 09:30, as 0930 or 093000, or as hours."""
    column = cells.time_parts[part]
    if column.data.dtype.kind == "m":
        return column.data / np.timedelta64(1, "s")
    texts = as_written(column.data)
    if not holds_clock_times(column.data):
        numbers = read_numbers(cells, column, options.decimal)
        if all(re.fullmatch(r"\d{6}", text) for text in texts):
            texts = [f"{text[:2]}:{text[2:4]}:{text[4:]}" for text in texts]
        elif numbers.max() > 24 or all(re.fullmatch(r"\d{4}", text) for text in texts):
            texts = [f"{text[:-2] or 0}:{text[-2:]:0>2}" for text in texts]
        else:
            return 3600 * _numbers_up_to(cells, part, 24, options)
    seconds = np.array([_clock_seconds(text) for text in texts])
    _require(~np.isnan(seconds), cells, part)
    return seconds


def _clock_seconds(text: str) -> float:
    """Return the seconds since midnight, or NaN if the text is no time of day."""
    match = CLOCK_TIME.fullmatch(text)
    if match is None or int(match["minute"]) >= 60:
        return np.nan
    hour = int(match["hour"])
    if match["half"]:
        hour %= 12
        if match["half"].lower() == "pm":
            hour += 12
    seconds = 3600 * hour + 60 * int(match["minute"]) + float(match["second"] or 0)
    return seconds if seconds <= 86400 else np.nan


def _numbers(cells: Cells, part: TimePart, options: ReadOptions) -> np.ndarray:
    column = cells.time_parts[part]
    if is_text(column.data) and part is TimePart.MONTH:
        column = replace(column, data=np.array([_month_in_digits(text) for text in column.data], dtype=object))
    if is_text(column.data) and part is TimePart.QUARTER:
        column = replace(column, data=np.array([text.lstrip("Qq") for text in column.data], dtype=object))
    return read_numbers(cells.with_time(column), column, options.decimal)


def _month_in_digits(text: str) -> str:
    word = text.lower()
    if word in _SEASONS:
        return str(_SEASONS.index(word) + 1)
    if word[:3] in _MONTH_NAMES and word.rstrip(".").isalpha():
        return str(_MONTH_NAMES.index(word[:3]) + 1)
    return text


def _whole_numbers(
    cells: Cells, part: TimePart, lowest: int, highest: int | np.ndarray, options: ReadOptions
) -> np.ndarray:
    numbers = _numbers(cells, part, options)
    _require((numbers >= lowest) & (numbers <= highest) & (numbers % 1 == 0), cells, part)
    return numbers.astype(np.int64)


def _numbers_up_to(cells: Cells, part: TimePart, highest: int, options: ReadOptions) -> np.ndarray:
    numbers = _numbers(cells, part, options)
    _require((numbers >= 0) & (numbers <= highest), cells, part)
    return numbers


def _require(is_valid: np.ndarray, cells: Cells, part: TimePart) -> None:
    if not is_valid.all():
        raise ShapeError(
            f"{cells.quote(first_row(~is_valid), cells.time_parts[part])} is not a possible {part.value}. Correct it, "
            f"or list the columns of the time in {cells.table}.time. If they are in another order or form, describe "
            f'them with {cells.table}.date_format, such as "%Y %j %H%M".'
        )
