"""Which columns of a source hold the time: those that `observations.time` names, or else those that look like it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from nenkf_dask.readers.cells import Cells, Column, ShapeError, TimePart, as_written, holds_clock_times, is_blank
from nenkf_dask.readers.names import ColumnNames, bare, listed
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.time_units import DAY, YEAR, unit_in_name
from nenkf_dask.readers.weeks import how_to_read_weeks, week_system

TIME_WORDS = frozenset(["t", "time", "times", "date", "datetime", "timestamp", "year", "month", "week", "day", "hour"])

_NAMES_OF_PARTS = {
    TimePart.DATE: {"date", "yyyymmdd"},
    TimePart.YEAR: {"year", "yr", "yy", "yyyy"},
    TimePart.QUARTER: {"quarter", "qtr"},
    TimePart.MONTH: {"month", "mon", "mo", "mth", "seas", "season"},
    TimePart.DAY: {"day", "dy", "dd", "da"},
    TimePart.DAY_OF_YEAR: {"doy", "dayofyear", "dayoftheyear", "yday", "jday", "julianday"},
    TimePart.TIME_OF_DAY: {"time", "timeofday", "hhmm", "hhmmss"},
    TimePart.HOUR: {"hour", "hr", "hh"},
    TimePart.MINUTE: {"minute", "min", "mn"},
    TimePart.SECOND: {"second", "sec", "ss"},
}

# The parts that can come after each part. The first is what a column with an unknown name is taken for.
_NEXT_PARTS = {
    TimePart.YEAR: [TimePart.MONTH, TimePart.DAY_OF_YEAR, TimePart.QUARTER],
    TimePart.MONTH: [TimePart.DAY],
    TimePart.DAY: [TimePart.HOUR, TimePart.TIME_OF_DAY],
    TimePart.DAY_OF_YEAR: [TimePart.HOUR, TimePart.TIME_OF_DAY],
    TimePart.DATE: [TimePart.TIME_OF_DAY, TimePart.HOUR],
    TimePart.HOUR: [TimePart.MINUTE],
    TimePart.MINUTE: [TimePart.SECOND],
}


@dataclass(frozen=True)
class Source:
    """A source's columns, each of which is loaded when it is asked for by its index."""

    names: ColumnNames
    column: Callable[[int], Column]
    holds_dates: Callable[[int], bool]

    def cells(self, time: "TimeColumns", columns: tuple[Column, ...], row_word: str, rows: np.ndarray) -> Cells:
        """Load the columns of the time, and put them with the observed ones. ``rows`` are the rows' numbers."""
        return Cells(
            origin=self.names.origin,
            table=self.names.table,
            row_word=row_word,
            row_numbers=rows,
            time_parts={part: self.column(index) for part, index in time.parts.items()},
            columns=columns,
            other_dates={part: self.column(index) for part, index in time.other_dates.items()},
        )


@dataclass(frozen=True)
class TimeColumns:
    """The indices of the columns that concern the time."""

    parts: dict[TimePart, int]  # from which the time is read
    other_dates: dict[TimePart, int] = field(default_factory=dict)  # give dates as well, beside a time that is no date
    redundant: frozenset[int] = frozenset()  # only say more about the time, like a decimal date beside year and month

    def is_about_time(self, index: int) -> bool:
        return index in self.parts.values() or index in self.redundant


def find_time_columns(source: Source, options: ReadOptions) -> TimeColumns:
    asked = [source.names.find(name, "time") for name in options.time_names]
    if len(asked) > 1:
        return _with_redundant(source, _listed_parts(source, asked, options), unused=[])
    if asked:
        return _single_column(source, asked[0], options)

    if "time" in source.names:
        index = source.names.find("time", "time")
        if source.holds_dates(index) or not holds_clock_times(source.column(index).data):
            return _single_column(source, index, options)
    parts = _date_parts(source, options, without=None)
    if len(parts) > 1:
        return _as_fine_as_needed(source, parts, options)
    return _single_column(source, _only_time_like_column(source), options)


def _single_column(source: Source, index: int, options: ReadOptions) -> TimeColumns:
    if source.holds_dates(index):
        return TimeColumns({TimePart.WHOLE: index})
    return TimeColumns({TimePart.WHOLE: index}, other_dates=_date_parts(source, options, without=index))


def _only_time_like_column(source: Source) -> int:
    """Return the only column of dates, or else the only one that is named like a time."""
    names = source.names.names
    found = [index for index in range(len(names)) if source.holds_dates(index)]
    if not found:
        found = [index for index, name in enumerate(names) if bare(name) in TIME_WORDS]
    if not found:
        found = [index for index, name in enumerate(names) if _is_called_a_year(name)]
    if len(found) != 1:
        choices = listed([names[index] for index in found] or names)
        raise ShapeError(
            f"{source.names.origin}: which column holds the times? Set {source.names.table}.time to one of: {choices}. "
            "If the time is spread over several columns, give a list of them."
        )
    return found[0]


def _is_called_a_year(name: str) -> bool:
    return bare(name) in _NAMES_OF_PARTS[TimePart.YEAR] or _is_called_a_decimal_year(name)


def _is_called_a_decimal_year(name: str) -> bool:
    return bare(name).startswith(("dec", "frac")) and unit_in_name(name) == YEAR


def _part_called(name: str, previous: TimePart | None, previous_name: str) -> TimePart | None:
    """Return the part that a name stands for, which can depend on the part before it."""
    word = bare(name)
    if word == "mm":
        # It is the month in "YY MM DD" and the minute in "hh mm". After "year" it may well be millimetres.
        if previous is TimePart.HOUR:
            return TimePart.MINUTE
        if bare(previous_name) in ("yy", "yyyy") or name == "MM":
            return TimePart.MONTH
    for part, words in _NAMES_OF_PARTS.items():
        if word in words:
            return part
    return None


def _date_parts(source: Source, options: ReadOptions, without: int | None) -> dict[TimePart, int]:
    """Return the columns that make up a date by their names: a date or a year, then each finer part that is there."""
    names = source.names.names
    observed = {bare(name) for name in options.columns or ()}
    free = [index for index, name in enumerate(names) if index != without and bare(name) not in observed]
    if "max" in source.names:
        free = [index for index in free if bare(names[index]) != "min"]

    dated = [index for index in free if _holds_any_dates(source, index, options)]
    years = [index for index in free if bare(names[index]) in _NAMES_OF_PARTS[TimePart.YEAR]]
    if len(dated) == 1:
        parts = {TimePart.DATE: dated[0]}
        if not _holds_whole_days(source.column(dated[0]).data):
            return parts
    elif not dated and len(years) == 1:
        parts = {TimePart.YEAR: years[0]}
    else:
        return {}

    while finer := _next_part(source, parts, free):
        parts |= finer
    return parts


def _next_part(source: Source, parts: dict[TimePart, int], free: list[int]) -> dict[TimePart, int]:
    names = source.names.names
    last = list(parts)[-1]
    unused = [index for index in free if index not in parts.values()]
    for part in _NEXT_PARTS.get(last, []):
        for index in unused:
            if _part_called(names[index], last, names[parts[last]]) is not part:
                continue
            # Plain numbers that are called "time" may be model time, so the user has to say what they are.
            if bare(names[index]) == "time" and not holds_clock_times(source.column(index).data):
                continue
            return {part: index}
    return {}


def _holds_any_dates(source: Source, index: int, options: ReadOptions) -> bool:
    if source.holds_dates(index):
        return True
    if bare(source.names.names[index]) not in _NAMES_OF_PARTS[TimePart.DATE]:
        return False
    return options.date_format is not None or _holds_long_digits(source.column(index).data)


def _holds_long_digits(data: np.ndarray) -> bool:
    return any(re.fullmatch(r"\d{5,14}", text) for text in as_written(data[:5]))


def _holds_whole_days(data: np.ndarray) -> bool:
    """Tell whether dates come without a time of day, so that another column can give it."""
    data = data[~is_blank(data)]
    if data.dtype.kind == "M":
        return bool((data == data.astype("datetime64[D]")).all())
    if data.dtype.kind == "m":
        return False
    return not any(re.search(r"[1-9]\d?:|:0?[1-9]|\dT\d|\d{10}", text) for text in as_written(data))


def _as_fine_as_needed(source: Source, parts: dict[TimePart, int], options: ReadOptions) -> TimeColumns:
    """A date or a year is the whole time if it tells the rows apart and the model takes no shorter steps."""
    leading = next(iter(parts))
    resolution = DAY if leading is TimePart.DATE else YEAR
    step_seconds = options.dt * (options.unit or resolution).mean_seconds
    data = source.column(parts[leading]).data
    written = as_written(data[~is_blank(data)])
    if len(set(written)) < len(written) or step_seconds < 0.99 * resolution.mean_seconds:
        return _with_redundant(source, parts, unused=[])
    # Once a year, a day of the year is an observation, such as the day on which the ice broke up.
    unused = [index for part, index in parts.items() if part is not TimePart.DAY_OF_YEAR]
    return _with_redundant(source, {TimePart.WHOLE: parts[leading]}, unused)


def _with_redundant(source: Source, parts: dict[TimePart, int], unused: list[int]) -> TimeColumns:
    decimal_years = [index for index, name in enumerate(source.names.names) if _is_called_a_decimal_year(name)]
    return TimeColumns(parts, redundant=frozenset(unused + decimal_years))


def _listed_parts(source: Source, indices: list[int], options: ReadOptions) -> dict[TimePart, int]:
    """Return the parts in a list of columns. A known name says what its column holds, and otherwise its place does."""
    names = source.names.names
    if len(set(indices)) < len(indices):
        raise options.error("time", "names a column twice. Name each once.")
    if week_system(options.date_format) or re.search(r"%[^%]* .*%", options.date_format or ""):
        # The format describes the cells side by side, so only their order matters.
        return dict(zip(list(TimePart)[1:], indices, strict=False))

    parts: dict[TimePart, int] = {}
    previous = None
    previous_name = ""
    for index in indices:
        part = _part_called(names[index], previous, previous_name) or _part_by_place(source, index, previous)
        if part is None or part in parts:
            raise _not_a_time(source, indices)
        parts[part] = index
        previous = part
        previous_name = names[index]

    if TimePart.DAY in parts and TimePart.YEAR in parts and TimePart.MONTH not in parts:
        parts[TimePart.DAY_OF_YEAR] = parts.pop(TimePart.DAY)
    ordered = {part: parts[part] for part in TimePart if part in parts}
    if not _is_unbroken(list(ordered)):
        raise _not_a_time(source, indices)
    return ordered


def _part_by_place(source: Source, index: int, previous: TimePart | None) -> TimePart | None:
    data = source.column(index).data
    if source.holds_dates(index) or (previous is None and _holds_long_digits(data)):
        return TimePart.DATE
    if holds_clock_times(data):
        return TimePart.TIME_OF_DAY
    if previous is None:
        return TimePart.YEAR
    if previous not in _NEXT_PARTS or bare(source.names.names[index]) in ("week", "wk", "pentad", "dekad"):
        return None
    return _NEXT_PARTS[previous][0]


def _is_unbroken(parts: list[TimePart]) -> bool:
    """Tell whether parts start with a date or a year, and leave out nothing on the way to the finest."""
    if parts[0] not in (TimePart.DATE, TimePart.YEAR):
        return False
    return all(finer in _NEXT_PARTS.get(coarser, []) for coarser, finer in pairwise(parts))


def _not_a_time(source: Source, indices: list[int]) -> ShapeError:
    names = listed([source.names.names[index] for index in indices])
    table = source.names.table
    return ShapeError(
        f"{table}.time: the columns {names} of {source.names.origin} do not make up a date. List a date and its "
        "time of day, or year, month, day, hour, minute and second as far as they go. Other parts need "
        f'{table}.date_format, which describes the cells with spaces between them, such as "%Y %j %H%M". '
        + how_to_read_weeks(table)
    )
