"""Reading a column of dates: as `observations.date_format` describes them, or in one of the usual spellings."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import DATE, Cells, Column, ShapeError, as_written, first_row, is_model_calendar, is_text
from nenkf_dask.readers.numbers import read_numbers
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.weeks import ISO_WEEK, are_called_weeks, first_days, how_to_read_weeks, week_system

YEARS_FORMAT = "year"  # the `date_format` for whole or decimal years, which are read as numbers and not here
NUMBERS_FORMAT = "number"  # the one for numbers that are no dates, however much they look like some

_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?)[-/.](?P<second>\d\d?|[a-z]{3})[-/.](?P<year>\d{4}|\d\d)(?![\d.]),?(?P<rest>.*)", re.IGNORECASE
)
_ZONE = re.compile(r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d?(?::?\d\d)?)$|T\d{4,}(?:Z|[-+][\d:]+)$", re.IGNORECASE)
_ZONE_NAME = re.compile(r"\d:\d\d.*\b(?!UTC|GMT)[A-Z]{2,4}T$")
_FORMATS_BY_DIGIT_COUNT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DIGITS_OF_DIRECTIVES = {"%Y": 4, "%y": 2, "%m": 2, "%d": 2, "%j": 3, "%H": 2, "%M": 2, "%S": 2}


@dataclass(frozen=True)
class _Epoch:
    """Dates that are counted from a fixed day."""

    start: str
    seconds_per_count: int


_EPOCHS = {
    "excel": _Epoch("1899-12-30", 86400),
    "matlab": _Epoch("-0001-12-31", 86400),
    "unix": _Epoch("1970-01-01", 1),
}


def read_dates(cells: Cells, options: ReadOptions) -> pd.Index | None:
    """Read the time column as a DatetimeIndex in UTC, a TimedeltaIndex or a CFTimeIndex. Numbers give None."""
    data = cells.time.data
    if data.dtype.kind in "Mm":
        return pd.Index(data)
    if is_model_calendar(data):
        from xarray import CFTimeIndex

        return CFTimeIndex(data)
    if options.date_format in (YEARS_FORMAT, NUMBERS_FORMAT):
        return None
    if options.date_format in _EPOCHS:
        return _from_epoch(cells, _EPOCHS[options.date_format])
    texts = as_written(data)
    if system := week_system(options.date_format):
        return first_days(cells, texts, system)
    if options.date_format is not None:
        return _from_format(cells, texts, options.date_format)
    if all(map(ISO_WEEK.match, texts)):
        return first_days(cells, texts, "iso-week")
    if are_called_weeks(cells, texts):
        if all(text.isdigit() and text[:4] == texts[0][:4] for text in texts):
            return None  # Within one year, the numbers count the weeks.
        raise InputError(
            f"{_cell(cells, 0)} could be a week or a month. {how_to_read_weeks(cells.table)} "
            'For months, give a date_format such as "%Y-%m".'
        )
    if is_text(data) and 2 * sum(bool(DATE.match(text)) for text in texts) >= len(texts):
        return _from_usual_spellings(cells, texts, options.day_first)
    return _from_digits(cells, texts, has_time_unit=options.time_unit is not None)


def utc_offsets(column: Column) -> np.ndarray | None:
    """Return the seconds by which each row's clock is ahead of UTC, or None if its dates have no zone."""
    if not (is_text(column.data) and _ZONE.search(column.data[0])):
        return column.utc_offsets
    matches = [re.search(r"([-+])(\d\d?):?(\d\d)?$", text) for text in column.data]
    return np.array([int(f"{m[1]}1") * (3600 * int(m[2]) + 60 * int(m[3] or 0)) if m else 0 for m in matches], float)


def to_datetime(texts: list[str], date_format: str) -> pd.DatetimeIndex:
    """Return dates in UTC, with NaT for the texts that do not fit the format."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(texts, format=date_format, utc=True, errors="coerce").tz_convert(None)


def digit_count(date_format: str) -> int | None:
    """Return the length of a date in a format of digits alone, such as "%y%m%d". Any other format has none."""
    directives = re.findall(r"%?.", date_format)
    if not all(directive in _DIGITS_OF_DIRECTIVES for directive in directives):
        return None
    return sum(_DIGITS_OF_DIRECTIVES[directive] for directive in directives)


def with_century(two_digit_year: int) -> int:
    """Two-digit years mean 1969 to 2068, as they do in `strptime`."""
    return two_digit_year + (1900 if two_digit_year >= 69 else 2000)


def require_one_century(cells: Cells, years: np.ndarray) -> None:
    """Refuse two-digit years among which `with_century` would put 1968 a century after 1969."""
    if years.max() - years.min() > 68:
        raise InputError(f"{_cell(cells, int(years.argmax()))} could be in either century. Write years in four digits.")


def _cell(cells: Cells, row: int) -> str:
    return cells.quote(row, cells.time)


def _from_format(cells: Cells, texts: list[str], date_format: str) -> pd.DatetimeIndex:
    width = digit_count(date_format)
    if width is not None and not date_format.startswith("%Y"):
        # A date that was once stored as a number has lost its leading zeros.
        texts = [text.zfill(width) for text in texts]
    full_format = date_format
    if re.findall(r"%.", date_format) in (["%Y", "%U"], ["%Y", "%W"]):  # A week needs a day, which is its first.
        texts = [f"{text} {int('%W' in date_format)}" for text in texts]
        full_format += " %w"
    try:
        dates = to_datetime(texts, full_format)
    except (ValueError, re.error) as error:
        raise InputError(f"{cells.table}.date_format = {date_format!r} is not a date format: {error}.") from None
    if dates.hasnans:
        raise InputError(
            f"{_cell(cells, first_row(dates.isna()))} does not fit {cells.table}.date_format = {date_format!r}. "
            "Correct one of them."
        )
    if "%y" in date_format:
        require_one_century(cells, dates.year.to_numpy())
    return dates


def _from_epoch(cells: Cells, epoch: _Epoch) -> pd.DatetimeIndex:
    seconds = read_numbers(cells, cells.time, None) * epoch.seconds_per_count
    too_large = np.abs(seconds) > 1e11
    if too_large.any():
        raise InputError(
            f"{_cell(cells, first_row(too_large))} is too large for a date. Check {cells.table}.date_format."
        )
    if epoch.seconds_per_count > 1:
        # Spreadsheets save fractions of a day with too few digits for more than whole seconds.
        seconds = np.rint(seconds)
    milliseconds = np.rint(seconds * 1000).astype("timedelta64[ms]")
    return pd.DatetimeIndex(np.datetime64(epoch.start, "ms") + milliseconds)


def _from_digits(cells: Cells, texts: list[str], has_time_unit: bool) -> pd.DatetimeIndex | None:
    """Read dates such as 20240131, from 1800 to 2199. Other numbers give None."""
    length = len(texts[0])
    if length not in _FORMATS_BY_DIGIT_COUNT:
        return None
    if not all(len(text) == length and re.fullmatch(r"(1[89]|2[01])\d+", text) for text in texts):
        return None
    date_format = _FORMATS_BY_DIGIT_COUNT[length]
    dates = to_datetime(texts, date_format)
    if dates.hasnans:
        if has_time_unit and length == 8:
            return _from_format(cells, texts, date_format)  # It reports the impossible date.
        return None
    # Without a time unit, only a change of month or year tells dates from a count.
    leading_digits = {text[: min(6, length - 2)] for text in texts}
    if has_time_unit or len(leading_digits) > 1:
        return dates
    return None


def _from_usual_spellings(cells: Cells, texts: list[str], day_first: bool | None) -> pd.DatetimeIndex:
    _require_clear_zones(cells, texts)
    year_last = {row: match for row, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))}
    has_short_years = _has_short_years(cells, year_last)
    if day_first is None:
        day_first = _is_day_first(cells, year_last)
    for row, match in year_last.items():
        texts[row] = _with_year_first(cells, row, match, day_first)
    # pandas reads GMT+1 as POSIX does, as one hour behind. People mean one hour ahead.
    texts = [re.sub(r" ?(?:UTC|GMT)(?=[-+])", "", text) for text in texts]
    # pandas would accept words such as "now".
    texts = [text if DATE.match(text) else "" for text in texts]

    dates = to_datetime(texts, "ISO8601")
    if dates.hasnans:
        dates = to_datetime([text if _is_safe_to_parse_freely(text) else "" for text in texts], "mixed")
    if dates.hasnans:
        raise ShapeError(
            f"{_cell(cells, first_row(dates.isna()))} is not a usual date. Correct it, or describe the dates with "
            f'{cells.table}.date_format, such as "%d.%m.%Y %H:%M".'
        )
    if has_short_years:
        require_one_century(cells, dates.year.to_numpy())
    return dates


def _require_clear_zones(cells: Cells, texts: list[str]) -> None:
    first_has_zone = bool(_ZONE.search(texts[0]))
    for row, text in enumerate(texts):
        if _ZONE_NAME.search(text):
            raise InputError(f"{_cell(cells, row)} abbreviates its time zone. Write an offset such as +01:00, or UTC.")
        if bool(_ZONE.search(text)) != first_has_zone:
            zone = "no time zone" if first_has_zone else "a time zone"
            raise InputError(
                f"{_cell(cells, row)} has {zone}, unlike {cells.row(0)}. Give a zone in every row, or in none."
            )


def _with_year_first(cells: Cells, row: int, match: re.Match[str], day_first: bool) -> str:
    if day_first or not match["second"].isdigit():
        day = match["first"]
        month = match["second"]
    else:
        day = match["second"]
        month = match["first"]
    if month.isdigit() and int(month) > 12:
        raise InputError(f"{_cell(cells, row)} has no month {month}. Correct it, or check {cells.table}.day_first.")
    year = match["year"]
    if len(year) == 2:
        year = str(with_century(int(year)))
    return f"{year}-{month:0>2}-{day:0>2}{match['rest']}"


def _is_safe_to_parse_freely(text: str) -> bool:
    """The flexible parser of pandas would invent a missing year, and swap a day and an impossible month."""
    month = re.match(r"\d{4}[-/.](\d+)", text)
    if month is not None and int(month[1]) > 12:
        return False
    return bool(re.search(r"\d{4}", text))


def _is_day_first(cells: Cells, year_last: dict[int, re.Match[str]]) -> bool:
    """The first number above 12 tells the day from the month."""
    numeric = {row: match for row, match in year_last.items() if match["second"].isdigit()}
    for match in numeric.values():
        if int(match["first"]) > 12:
            return True
        if int(match["second"]) > 12:
            return False
    for row, match in numeric.items():
        if int(match["first"]) != int(match["second"]):
            raise InputError(
                f"{_cell(cells, row)} is ambiguous, and no other row tells the day from the month. "
                f"Set {cells.table}.day_first = true if the day comes first, or false if the month does."
            )
    return True


def _has_short_years(cells: Cells, year_last: dict[int, re.Match[str]]) -> bool:
    """Tell whether years have two digits. They come last, unless the last number changes the fastest, as days do."""
    short = {row: match for row, match in year_last.items() if len(match["year"]) == 2}
    if not short:
        return False
    first_numbers = {int(match["first"]) for match in short.values()}
    last_numbers = {int(match["year"]) for match in short.values()}
    could_be_days = min(last_numbers) >= 1 and max(last_numbers) <= 31
    if could_be_days and len(last_numbers) > len(first_numbers):
        raise InputError(
            f"{_cell(cells, next(iter(short)))} is ambiguous: the year could come first or last. "
            f'Set {cells.table}.date_format, such as "%y/%m/%d" or "%d/%m/%y".'
        )
    return True
