"""The rows of a text table or a worksheet, before it is known which of them are titles, names or data."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

from nenkf_dask.readers.cells import CLOCK_TIME, DATE, is_blank_text, tidy

COMMENT_MARK = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)[#%]*")  # A spreadsheet's #N/A or #DIV/0! is none.
_NUMBER = re.compile(r"[-+]?[.,]?\d+(?:[.,' ]\d+)*\.?(?:[eEdD][-+]?\d+)?")
_IN_BRACKETS = re.compile(r"\(.*\)|\[.*\]")


@dataclass(frozen=True)
class TextRow:
    """A line that is not empty."""

    line: int  # counted from 1
    cells: list[str]
    comment: str | None = None  # the text after the comment mark, if the line is a comment

    @property
    def is_comment(self) -> bool:
        return self.comment is not None

    def cells_at(self, places: set[int]) -> list[str]:
        return [self.cells[place] for place in sorted(places) if place < len(self.cells)]


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or DATE.match(cell) or CLOCK_TIME.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_blank_text(cell) and not is_value(cell)


def split_rows(lines: list[str], delimiter: str) -> Iterator[TextRow]:
    """Split lines into cells. A space as the delimiter stands for any run of white space."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    numbered_lines = enumerate(lines, start=1)
    for number, line in numbered_lines:
        comment = None
        if mark := COMMENT_MARK.match(line):
            comment = line[mark.end() :]
            pieces = comment.split() if delimiter == " " else comment.split(delimiter)
            cells = [piece.strip('" ') for piece in pieces]
        elif '"' in line or delimiter == " ":
            cells = next(csv.reader(_continued(line, numbered_lines), delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(delimiter)
        cells = [tidy(cell) for cell in cells]
        if delimiter == " " and ("(" in line or "[" in line):
            cells = with_units_attached(cells)
        if any(cells):
            yield TextRow(number, cells, comment)


def _continued(line: str, later_lines: Iterator[tuple[int, str]]) -> Iterator[str]:
    """Return a line, and as many more as a quoted cell takes."""
    yield line + "\n"
    for _, later_line in later_lines:
        yield later_line + "\n"


def with_units_attached(cells: list[str]) -> list[str]:
    """Join "Level" and "(m)", which spaces have split, into one name."""
    joined: list[str] = []
    for cell in cells:
        follows_a_name = bool(joined) and is_word(joined[-1]) and not _IN_BRACKETS.search(joined[-1])
        if follows_a_name and _IN_BRACKETS.fullmatch(cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
