"""The table among a file's rows: its header, its line of units and its rows of data."""

import re
from dataclasses import dataclass

import numpy as np

from nenkf_dask.readers.rows import TextRow, is_value, is_word

SUMMARY_LABEL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median|min|max|count|std)\W*", re.IGNORECASE)
_DAMAGED_VALUE = re.compile(r"[-+]?\d+[^a-zA-Z]*\d$|\d{4}")


@dataclass(frozen=True)
class Layout:
    """A table without the titles, comments, totals and notes around it."""

    delimiter: str | None  # A space stands for any run of white space. A worksheet has None.
    header: TextRow | None
    units: TextRow | None
    body: list[TextRow]
    width: int  # in columns

    @property
    def names(self) -> list[str]:
        return self.header.cells if self.header else [""] * self.width

    @property
    def row_word(self) -> str:
        return "line" if self.delimiter else "row"

    @property
    def row_numbers(self) -> np.ndarray:
        return np.array([row.line for row in self.body])


def table_layout(rows: list[TextRow], header: TextRow | None, places: set[int], delimiter: str | None) -> Layout:
    """Cut the table out of a file's rows. `places` are the indices of the columns that hold values."""
    if header is not None:
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    data_rows = [row for row in rows if not row.is_comment]
    start = 0
    stop = len(data_rows)
    while start < stop and _is_note(data_rows[start], places) and not _is_time_without_values(data_rows[start]):
        start += 1
    while start < stop and (_is_note(data_rows[stop - 1], places) or _is_summary(data_rows[stop - 1], places)):
        stop -= 1
    body = data_rows[start:stop]

    if header is None:
        shortest = min((len(row.cells) for row in body), default=0)
        return Layout(delimiter, header=None, units=None, body=body, width=max(shortest, max(places) + 1))
    units = None
    if body and rows[0].line < body[0].line and len(rows[0].cells) == len(header.cells):
        units = rows[0]
    return Layout(delimiter, header=header, units=units, body=body, width=len(header.cells))


def _is_note(row: TextRow, places: set[int]) -> bool:
    """Tell whether a row has no value. One with a mistyped value is kept, so that it is reported."""
    if any(map(is_value, row.cells)):
        return False
    return not any(_DAMAGED_VALUE.match(cell) for cell in row.cells_at(places))


def _is_summary(row: TextRow, places: set[int]) -> bool:
    """Tell whether a row has a label such as "Total" where the time belongs, or to the left of an empty time."""
    place = next(place for place, cell in enumerate(row.cells) if cell)
    if not SUMMARY_LABEL.fullmatch(row.cells[place]):
        return False
    return place in places or not any(row.cells_at({min(places)}))


def _is_time_without_values(row: TextRow) -> bool:
    """Tell whether a row could be a time in an unusual spelling at which nothing was observed."""
    return bool(re.search(r"\d", row.cells[0])) and not any(map(is_word, row.cells[1:]))
