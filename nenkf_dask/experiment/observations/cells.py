"""What every source gives: the chosen columns as they are written, and where each row came from."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

BLANKS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing", "-", "--", ".", "?"]
)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?!\.?\d)|\d{{4}}[-/]\d\d?$|\d\d?[-/]\d{{4}}$|\d{{4}}-?Q\d$"
    rf"|\d{{8}}T\d|(?:{_WEEKDAY})?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH},?[-/ ]?\d",
    re.IGNORECASE,
)
"""How a date starts, in the usual spellings."""

_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'", "\ufeff": "", "\u200b": ""})


@dataclass(frozen=True)
class Column:
    name: str
    data: np.ndarray
    """Tidy strings in an array of objects, or else numbers or dates."""


@dataclass(frozen=True)
class Cells:
    origin: str
    """The source, as messages name it."""
    row_word: str
    """What the source calls a row: "line", "row" or "index"."""
    rows: np.ndarray
    time: Column
    columns: tuple[Column, ...]
    delimiter: str | None = None

    def row(self, index: int) -> str:
        return f"{self.row_word} {self.rows[index]}"

    def at(self, index: int, column: Column | None = None) -> str:
        """The start of a message about one row, or about one cell."""
        return f"{self.origin}, {self.row(index)}" + (f", column {column.name!r}" if column else "")

    def take(self, keep: np.ndarray) -> "Cells":
        time, *columns = (Column(column.name, column.data[keep]) for column in (self.time, *self.columns))
        return replace(self, rows=self.rows[keep], time=time, columns=tuple(columns))


def tidy(text: str) -> str:
    """Text without surrounding space, and with plain forms of full-width digits, typeset dashes and odd spaces."""
    if not text.isascii():
        # Superscripts stay: a footnote mark must not become one more digit.
        plain = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = "".join(plain).translate(_LOOKALIKES)
    return text.strip()


def plain_array(data: np.ndarray) -> np.ndarray:
    """An array from pandas or xarray, in one of the forms of `Column.data`."""
    if data.dtype.kind not in "OSUT" or is_model_calendar(data):
        return data
    texts = ("" if pd.isna(x) is True else x.decode(errors="replace") if isinstance(x, bytes) else x for x in data)
    return np.array([tidy(str(text)) for text in texts], dtype=object)


def is_model_calendar(data: np.ndarray) -> bool:
    """Whether these are cftime dates."""
    return len(data) > 0 and hasattr(data[0], "calendar")


def is_text(data: np.ndarray) -> bool:
    return data.dtype == object and not is_model_calendar(data)


def is_blank(data: np.ndarray) -> np.ndarray:
    return np.array([text.lower() in BLANKS for text in data], dtype=bool) if is_text(data) else pd.isna(data)


def holds_dates(data: np.ndarray) -> bool:
    if is_text(data):
        return any(DATE.match(text) for text in data[:5])
    return data.dtype.kind in "Mm" or is_model_calendar(data)
