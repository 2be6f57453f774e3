"""Recognizing dates in the time column, and reading them."""

import re
import warnings

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import DATE, Cells, is_model_calendar, is_text
from nenkf_dask.experiment.observations.numbers import read_numbers
from nenkf_dask.experiment.observations.times import parse_time_unit

_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?|[a-z]{3})[-/.](\d{4}|\d\d)(?![\d.]),?(.*)", re.IGNORECASE)
_ZONE = re.compile(r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d?(?::?\d\d)?)$|T\d{4,}(?:Z|[-+][\d:]+)$", re.IGNORECASE)
_ZONE_NAME = re.compile(r"\d:\d\d.*\b(?!UTC|GMT)[A-Z]{2,4}T$")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COUNTS = {"excel": ("1899-12-30", 86400), "unix": ("1970-01-01", 1)}  # the origin, and seconds per count
_FORMAT_ADVICE = 'describe the dates with observations.date_format, such as "%d.%m.%Y %H:%M"'


def read_dates(cells: Cells, date_format: str | None, day_first: bool | None, time_unit: str | None) -> pd.Index | None:
    """The time column as a DatetimeIndex in UTC, a TimedeltaIndex or a CFTimeIndex; None if it holds plain numbers."""
    data = cells.time.data
    if data.dtype.kind in "Mm":
        return pd.Index(data)
    if is_model_calendar(data):
        from xarray import CFTimeIndex

        return CFTimeIndex(data)
    if date_format in _COUNTS:
        return _from_counts(cells, *_COUNTS[date_format])
    texts = [re.sub(r"^(\d+)\.0$", r"\1", str(cell)) for cell in data]
    if date_format is not None:
        dates = _parse(cells, texts, date_format)
        return _within_a_century(cells, dates) if "%y" in date_format else dates
    if is_text(data) and 2 * sum(bool(DATE.match(text)) for text in texts) >= len(texts):
        return _from_usual_spellings(cells, texts, day_first)
    return _from_digits(cells, texts, time_unit)


def _to_datetime(texts: list[str], date_format: str) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(texts, format=date_format, utc=True, errors="coerce").tz_convert(None)


def _parse(cells: Cells, texts: list[str], date_format: str) -> pd.DatetimeIndex:
    try:
        dates = _to_datetime(texts, date_format)
    except (ValueError, re.error) as error:
        raise InputError(f"observations.date_format = {date_format!r} is not a date format: {error}.") from None
    for row in np.flatnonzero(dates.isna()).tolist():
        raise InputError(
            f"{_cell(cells, row)} does not fit observations.date_format = {date_format!r}. Correct one of them."
        )
    return dates


def _cell(cells: Cells, row: int) -> str:
    return f"{cells.at(row, cells.time)}: {str(cells.time.data[row])!r}"


def _from_counts(cells: Cells, origin: str, seconds: int) -> pd.DatetimeIndex:
    counts = read_numbers(cells, cells.time, None) * seconds
    for row in np.flatnonzero(np.abs(counts) > 1e11).tolist():
        raise InputError(f"{_cell(cells, row)} is too large for a date. Check observations.date_format.")
    # Spreadsheets save fractions of a day with too few digits for more than whole seconds.
    milliseconds = np.rint(counts) * 1000 if seconds > 1 else np.rint(counts * 1000)
    return pd.DatetimeIndex(np.datetime64(origin, "ms") + milliseconds.astype("timedelta64[ms]"))


def _from_digits(cells: Cells, texts: list[str], time_unit: str | None) -> pd.DatetimeIndex | None:
    """Dates such as 20240131. Other numbers are model time, unless they look like another program's dates."""
    length = len(texts[0])
    if length in _COMPACT and all(len(text) == length and re.fullmatch(r"(1[89]|2[01])\d+", text) for text in texts):
        dates = _to_datetime(texts, _COMPACT[length])
        # Without a time unit, only a change of month or year tells dates from a count.
        if not dates.hasnans and (time_unit is not None or len({text[: min(6, length - 2)] for text in texts}) > 1):
            return dates
        if time_unit is not None and length == 8:
            return _parse(cells, texts, _COMPACT[length])
    if time_unit is not None and re.fullmatch(r"\d+([.,]\d*)?", texts[0]):
        first, seconds = float(texts[0].replace(",", ".")), parse_time_unit(time_unit).seconds
        if (10_000 <= first < 80_000 and seconds != 86400) or (first >= 1e8 and seconds != 1):
            raise InputError(
                f"{_cell(cells, 0)} could be a date or a model time. For a spreadsheet's day numbers set "
                'observations.date_format = "excel", and for seconds since 1970 "unix". '
                "For model time, remove model.time_unit."
            )
    return None


def _from_usual_spellings(cells: Cells, texts: list[str], day_first: bool | None) -> pd.DatetimeIndex:
    zoned = [bool(_ZONE.search(text)) for text in texts]
    for row, text in enumerate(texts):
        if _ZONE_NAME.search(text):
            raise InputError(f"{_cell(cells, row)} abbreviates its time zone. Write an offset such as +01:00, or UTC.")
        if zoned[row] != zoned[0]:
            raise InputError(
                f"{_cell(cells, row)} has {'a' if zoned[row] else 'no'} time zone, unlike {cells.row(0)}. "
                "Give a zone in every row, or in none."
            )
    matches = {row: match for row, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))}
    short_years = _has_short_years(cells, matches)
    if day_first is None:
        day_first = _is_day_first(cells, {row: match for row, match in matches.items() if match[2].isdigit()})
    for row, match in matches.items():
        day, month = (match[1], match[2]) if day_first or not match[2].isdigit() else (match[2], match[1])
        if month.isdigit() and int(month) > 12:
            raise InputError(f"{_cell(cells, row)} has no month {month}. Correct it, or check observations.day_first.")
        year = match[3] if len(match[3]) == 4 else ("19" if match[3] >= "69" else "20") + match[3]
        texts[row] = f"{year}-{month:0>2}-{day:0>2}{match[4]}"
    # pandas reads GMT+1 as POSIX does, as one hour behind; people mean one hour ahead.
    texts = [re.sub(r" ?(?:UTC|GMT)(?=[-+])", "", text) for text in texts]
    texts = [text if DATE.match(text) else "" for text in texts]  # pandas accepts "now"
    dates = _to_datetime(texts, "ISO8601")
    if dates.hasnans:
        # The flexible parser would invent a missing year, and swap a day and an impossible month.
        whole = (re.search(r"\d{4}", text) and not _no_such_month(text) for text in texts)
        dates = _to_datetime([text if keep else "" for text, keep in zip(texts, whole, strict=True)], "mixed")
    for row in np.flatnonzero(dates.isna()).tolist():
        raise InputError(f"{_cell(cells, row)} is not a usual date. Correct it, or {_FORMAT_ADVICE}.")
    return _within_a_century(cells, dates) if short_years else dates


def _no_such_month(text: str) -> bool:
    match = re.match(r"\d{4}[-/.](\d+)", text)
    return match is not None and int(match[1]) > 12


def _is_day_first(cells: Cells, matches: dict[int, re.Match[str]]) -> bool:
    """The first number above 12 tells the day from the month."""
    for match in matches.values():
        if max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    for row, match in matches.items():
        if int(match[1]) != int(match[2]):
            raise InputError(
                f"{_cell(cells, row)} is ambiguous, and no other row tells the day from the month. "
                "Set observations.day_first = true if the day comes first, or false if the month does."
            )
    return True


def _has_short_years(cells: Cells, matches: dict[int, re.Match[str]]) -> bool:
    """Whether years have two digits. They come last, unless the last number changes the fastest, as days do."""
    short = {row: match for row, match in matches.items() if len(match[3]) == 2}
    firsts, lasts = ({int(match[group]) for match in short.values()} for group in (1, 3))
    if short and max(lasts) <= 31 and min(lasts) > 0 and len(lasts) > len(firsts):
        raise InputError(
            f"{_cell(cells, next(iter(short)))} is ambiguous: the year could come first or last. "
            'Set observations.date_format, such as "%y/%m/%d" or "%d/%m/%y".'
        )
    return bool(short)


def _within_a_century(cells: Cells, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years mean 1969 to 2068, which would put 1968 a century after 1969."""
    if dates.year.max() - dates.year.min() > 68:
        raise InputError(f"{_cell(cells, int(dates.argmax()))} could be in either century. Write years in four digits.")
    return dates
