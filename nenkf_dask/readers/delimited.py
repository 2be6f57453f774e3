"""Finding the table in a CSV, TSV or other text file, by trying each delimiter."""

import csv
import re
from dataclasses import dataclass, replace
from pathlib import Path

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import ShapeError
from nenkf_dask.readers.header import find_header, value_places
from nenkf_dask.readers.layout import Layout, table_layout
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.rows import TextRow, is_value, split_rows
from nenkf_dask.readers.text import read_text

_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 300
_SAMPLE_CHARACTERS = 1_000_000


@dataclass(frozen=True)
class _Trial:
    """What the start of a file looks like when it is split at one delimiter."""

    delimiter: str
    header: TextRow | None
    places: set[int]
    value_count: int


def delimited_layout(path: Path, options: ReadOptions) -> Layout:
    text = read_text(path, options.encoding)
    lines = text.split("\n")
    delimiters = _DELIMITERS
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiters = declared[1]
        lines[0] = ""

    trials = _try_delimiters(lines, delimiters, options)
    if not trials and not any(map(str.isdigit, text)):
        raise InputError(f"{path} has no {options.table}: it needs a line per time, with the time and its values.")
    if not trials:
        raise ShapeError(
            f"{path}: found no table. The file needs a header such as 'time,level', then a line per time, with "
            "commas, semicolons, tabs or spaces between the columns."
        )
    best = max(trials, key=lambda trial: (trial.value_count, trial.header is not None))
    if best.header is not None:
        # A quotation mark in a title must not swallow the table.
        lines[: best.header.line] = [""] * best.header.line
    try:
        rows = list(split_rows(lines, best.delimiter))
    except csv.Error as error:
        raise InputError(f"{path}: {error}. Look for a quotation mark that is not closed.") from None
    layout = table_layout(rows, best.header, best.places, best.delimiter)
    return _with_header_for_row_names(layout, lines)


def _with_header_for_row_names(layout: Layout, lines: list[str]) -> Layout:
    """R's write.table begins each row with a quoted name, for which its header has no cell."""
    has_row_names = all(len(row.cells) == layout.width + 1 and lines[row.line - 1][0] == '"' for row in layout.body)
    if layout.header is None or not has_row_names or not any(row.cells[-1] for row in layout.body):
        return layout
    return replace(layout, header=replace(layout.header, cells=["", *layout.header.cells]), width=layout.width + 1)


def _try_delimiters(lines: list[str], delimiters: str, options: ReadOptions) -> list[_Trial]:
    trials: list[_Trial] = []
    for delimiter in delimiters:
        # Spaces also occur inside cells, so they are tried only if no other delimiter gives a table with a header.
        if delimiter == " " and any(trial.header is not None for trial in trials):
            break
        sample = _sample(lines, delimiter)
        places = value_places(sample)
        if places:
            value_count = sum(is_value(cell) for row in sample if not row.is_comment for cell in row.cells)
            trials.append(_Trial(delimiter, find_header(sample, places, options), places, value_count))
    return trials


def _sample(lines: list[str], delimiter: str) -> list[TextRow]:
    """Return enough rows to recognize the table, however many comments come first."""
    sample: list[TextRow] = []
    row_count = 0
    character_count = 0
    try:
        for row in split_rows(lines, delimiter):
            sample.append(row)
            if not row.is_comment:
                row_count += 1
            character_count += len(lines[row.line - 1])
            if row_count > _SAMPLE_ROWS or (row_count > 10 and character_count > _SAMPLE_CHARACTERS):
                break
    except csv.Error:
        pass  # This is the wrong delimiter, or a fault that is reported when the whole table is read.
    return sample
