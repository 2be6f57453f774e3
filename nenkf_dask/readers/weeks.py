"""Dates that are written as a year and a week."""

import re
from datetime import date, timedelta

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells
from nenkf_dask.readers.time_units import WEEK, unit_in_name

ISO_WEEK = re.compile(r"\d{4}-?W\d\d$")

# In both systems week 1 is the one with 4 January. These are the days on which a week begins, with Monday as 0.
_FIRST_DAYS = {"iso-week": 0, "epi-week": 6}
_YEAR_AND_WEEK = re.compile(r"(1[5-9]\d\d|2[0-2]\d\d)[-/_ ]?(?:E?W)?(\d\d?)", re.IGNORECASE)


def how_to_read_weeks(table: str) -> str:
    return (
        f'For a year and its week, set {table}.date_format = "iso-week", or "epi-week" for weeks that begin on a '
        'Sunday, and model.time_unit = "7D".'
    )


def week_system(date_format: str | None) -> str | None:
    """Return the system of weeks that a ``date_format`` names, if any. ``%G`` and ``%V`` are ISO's year and week."""
    if date_format is not None and re.findall(r"%.", date_format) == ["%G", "%V"]:
        return "iso-week"
    return date_format if date_format in _FIRST_DAYS else None


def are_called_weeks(cells: Cells, texts: list[str]) -> bool:
    """Tell whether the time's column is named for weeks, and its cells could be both a year's weeks and its months."""
    words = re.split(r"[\W_]+", cells.time.name.lower())
    is_named = any(unit_in_name(word) == WEEK or word.endswith(("week", "wk")) for word in words)
    return is_named and all(re.fullmatch(r"\d{4}[-/]?(0[1-9]|1[0-2])", text) for text in texts)


def first_days(cells: Cells, texts: list[str], system: str) -> pd.DatetimeIndex:
    days = []
    for row, text in enumerate(texts):
        match = _YEAR_AND_WEEK.fullmatch(text)
        if match:
            year = int(match[1])
            days.append(_first_week(year, system) + timedelta(weeks=int(match[2]) - 1))
        if not match or not _first_week(year, system) <= days[-1] < _first_week(year + 1, system):
            raise InputError(
                f"{cells.quote(row, cells.time)} is not a year and one of its weeks, as {system} counts them. Correct "
                f"it, or check {cells.table}.date_format."
            )
    return pd.DatetimeIndex(np.array(days, "datetime64[us]"))


def _first_week(year: int, system: str) -> date:
    fourth = date(year, 1, 4)
    return fourth - timedelta(days=(fourth.weekday() - _FIRST_DAYS[system]) % 7)
