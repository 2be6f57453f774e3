"""What every source gives: the chosen columns as they are written, and where each row came from."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError

_BLANKS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing", "-", "--", ".", "?"]
)
_MISSING_MEASUREMENT = "MM"  # as buoys write it; in small letters it is a unit

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_STARTS_OF_DATES = [
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?!\.?\d)",  # 2024-01-31, 31.01.24
    r"\d{4}[-/]\d\d?$",  # 2024-01
    r"\d\d?[-/]\d{4}$",  # 01/2024
    r"\d{4}-?Q\d$",  # 2024Q1
    r"\d{4}-?W\d\d$",  # 2024-W05
    r"\d{8}T\d",  # 20240131T06
    rf"(?:{_WEEKDAY})?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH},?[-/ ]?\d",  # 31 Jan 2024, January 31, 2024
]
DATE = re.compile("|".join(_STARTS_OF_DATES), re.IGNORECASE)

CLOCK_TIME = re.compile(  # 06:00, 6:00:30, 6:00 PM
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?", re.IGNORECASE
)

_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'", "\ufeff": "", "\u200b": ""})


class ShapeError(InputError):
    """The table, or the columns of its time, could not be made out. For a file, `table.way_out` is added."""


class TimePart(Enum):
    """What a column contributes to the time of a row."""

    WHOLE = "time"
    DATE = "date"
    YEAR = "year"
    QUARTER = "quarter"
    MONTH = "month"
    DAY = "day"
    DAY_OF_YEAR = "day of the year"
    TIME_OF_DAY = "time of day"
    HOUR = "hour"
    MINUTE = "minute"
    SECOND = "second"


@dataclass(frozen=True)
class Dimension:
    """One dimension of an array, or the rows or the columns of a table."""

    name: str
    length: int
    labels: tuple[str, ...] = ()  # of the places along it, if the file gives any
    has_names: bool = False  # The labels are names, and neither coordinates nor a mere count.
    may_have_names: bool = False  # Labels that count from 0 or 1 are names if another file has the same ones.
    is_descending: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """Return the labels, unless they are coordinates."""
        return self.labels if self.has_names or self.may_have_names else ()


@dataclass(frozen=True)
class Column:
    name: str
    data: np.ndarray  # tidy strings in an array of objects, or else numbers or dates
    unit_label: str = ""  # the `units` attribute of a variable, or the cell in a table's line of units
    station: str = ""  # for one column of an array: the name of its place along the array's only other dimension
    dimensions: tuple[Dimension, ...] = ()  # on the first column of an array: its dimensions beside the time
    doubt: str = ""  # a warning about its values
    is_single_precision: bool = False  # The file has these times as float32.
    utc_offsets: np.ndarray | None = None  # for dates that had a zone and are now in UTC: seconds that it was ahead

    def take(self, keep: np.ndarray) -> "Column":
        offsets = None if self.utc_offsets is None else self.utc_offsets[keep]
        return replace(self, data=self.data[keep], utc_offsets=offsets)


@dataclass(frozen=True)
class Cells:
    """The columns of a source that an experiment uses."""

    origin: str  # the source, as messages name it
    table: str  # the table of the experiment that names the source, and whose keys messages name
    row_word: str  # what the source calls a row: "line", "row" or "index"
    row_numbers: np.ndarray
    time_parts: dict[TimePart, Column]  # A time in a single column is `TimePart.WHOLE`.
    columns: tuple[Column, ...]  # the observed ones
    # These columns also give each row a date. A time that is a plain number is checked against them.
    other_dates: dict[TimePart, Column] = field(default_factory=dict)
    delimiter: str | None = None
    is_in_utc: bool = False  # Dates without a zone are in UTC by the format's convention, and not on a local clock.

    @property
    def time(self) -> Column:
        """Return the first column of the time, which is often the only one."""
        return next(iter(self.time_parts.values()))

    def is_time(self, column: Column) -> bool:
        return any(column is part for part in self.time_parts.values())

    def row(self, index: int) -> str:
        return f"{self.row_word} {self.row_numbers[index]}"

    def at(self, index: int, column: Column | None = None) -> str:
        if column is None:
            return f"{self.origin}, {self.row(index)}"
        return f"{self.origin}, {self.row(index)}, column {column.name!r}"

    def quote(self, index: int, column: Column) -> str:
        return f"{self.at(index, column)}: {str(column.data[index])[:60]!r}"

    def with_time(self, column: Column) -> "Cells":
        return replace(self, time_parts={TimePart.WHOLE: column})

    def take(self, keep: np.ndarray) -> "Cells":
        return replace(
            self,
            row_numbers=self.row_numbers[keep],
            time_parts={part: column.take(keep) for part, column in self.time_parts.items()},
            columns=tuple(column.take(keep) for column in self.columns),
            other_dates={part: column.take(keep) for part, column in self.other_dates.items()},
        )


def first_row(mask: np.ndarray) -> int:
    return int(np.argmax(mask))


def tidy(text: str) -> str:
    """Strip a text, and give full-width digits, typeset dashes and odd spaces their plain forms."""
    if not text.isascii():
        text = "".join(map(_plain_character, text)).translate(_LOOKALIKES)
    return text.strip()


def _plain_character(character: str) -> str:
    # Superscripts stay: a footnote mark must not become one more digit.
    if unicodedata.category(character) == "No":
        return character
    return unicodedata.normalize("NFKC", character)


def plain_array(data: np.ndarray) -> np.ndarray:
    if data.dtype.kind not in "OSUT" or is_model_calendar(data):
        return data
    return np.array([_as_text(element) for element in data], dtype=object)


def _as_text(element: object) -> str:
    if pd.isna(element) is True:
        return ""
    if isinstance(element, bytes):
        return tidy(element.decode(errors="replace"))
    return tidy(str(element))


def as_written(data: np.ndarray) -> list[str]:
    """Return cells as texts. A whole number loses the ".0" that it gets in a column of floats."""
    return [re.sub(r"^(\d+)\.0$", r"\1", str(cell)) for cell in data]


def is_model_calendar(data: np.ndarray) -> bool:
    return len(data) > 0 and hasattr(data[0], "calendar")


def is_text(data: np.ndarray) -> bool:
    return data.dtype == object and not is_model_calendar(data)


def is_blank_text(text: str) -> bool:
    return text.lower() in _BLANKS or text == _MISSING_MEASUREMENT


def is_blank(data: np.ndarray) -> np.ndarray:
    if is_text(data):
        return np.array([is_blank_text(text) for text in data], dtype=bool)
    return pd.isna(data)


def holds_dates(data: np.ndarray) -> bool:
    """Tell whether a column holds dates or durations, judged from its first cells."""
    if is_text(data):
        return any(DATE.match(text) for text in data[:5])
    return data.dtype.kind in "Mm" or is_model_calendar(data)


def holds_clock_times(data: np.ndarray) -> bool:
    """Tell whether a column holds times of day such as 06:00, judged from its first cells."""
    return is_text(data) and any(CLOCK_TIME.match(text) for text in data[:5])
