"""The cells of a CSV, TSV or other text table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import Cells, Column, holds_dates, is_blank
from nenkf_dask.experiment.observations.layout import Layout, find_layout
from nenkf_dask.experiment.observations.names import TIME_WORDS, Names
from nenkf_dask.experiment.text import read_text


def delimited_cells(path: Path, time: str | None, columns: Sequence[str] | None, encoding: str | None) -> Cells:
    """A column without a name is called "column 1", "column 2", ... by its position."""
    wanted = [*([time] if time else TIME_WORDS), *(columns or ())]
    layout = find_layout(read_text(path, encoding), wanted, str(path))
    header = layout.header.cells
    if not layout.body:
        raise InputError(f"{path} has no observations below its header, line {layout.header.line}.")
    grid = _grid(layout, path)
    known = Names([name or f"column {index + 1}" for index, name in enumerate(header)], str(path))
    clock = known.find_time(time, lambda index: holds_dates(grid[:, index]))
    if columns is None:
        columns = _other_columns(layout, grid, clock, path)
    chosen = zip(columns, known.find_columns(columns, clock), strict=True)
    return Cells(
        origin=str(path),
        row_word="line",
        rows=np.array([row.line for row in layout.body]),
        time=Column(known.names[clock], grid[:, clock]),
        columns=tuple(Column(name, grid[:, index]) for name, index in chosen),
        delimiter=layout.delimiter,
    )


def _other_columns(layout: Layout, grid: np.ndarray, clock: int, path: Path) -> list[str]:
    """All the columns but the times, the row numbers that pandas and R write, and remarks to the right of the data.

    Text further left is kept, and so refused: leaving it out would shift the later columns to other state variables.
    """
    header = layout.header.cells
    others = [index for index, name in enumerate(header) if index != clock and (name or any(grid[:, index]))]
    if others[:1] == [0] and header[0] in ("", "Unnamed: 0") and all(map(str.isdigit, grid[:, 0])):
        del others[0]
    while len(others) > 1 and _holds_remarks(grid[:, others[-1]]):
        others.pop()
    for index in others:
        if not header[index]:
            raise InputError(
                f"{path}, line {layout.header.line}: column {index + 1} has values but no name. "
                "Name it, or choose the columns with observations.columns."
            )
    return [header[index] for index in others]


def _holds_remarks(data: np.ndarray) -> bool:
    texts = data[~is_blank(data)]
    return len(texts) > 0 and all(text[0].isalpha() and len(text) > 1 and not text[-1].isdigit() for text in texts)


def _grid(layout: Layout, path: Path) -> np.ndarray:
    """The cells as an array (rows, columns). Short rows end in empty cells, as spreadsheets save them."""
    header, delimiter = layout.header.cells, layout.delimiter
    width = len(header)
    named = max(index for index, name in enumerate(header) if name) + 1
    grid = np.full((len(layout.body), width), "", dtype=object)
    for index, row in enumerate(layout.body):
        if any("\n" in cell and _holds_rows(cell, delimiter, named) for cell in row.cells):
            raise InputError(f"{path}, line {row.line}: a quotation mark is not closed. Close it, or remove it.")
        overflows = any(row.cells[width:]) or (len(row.cells) > width and any(row.cells[named:]))
        if overflows or (delimiter == " " and 1 < len(row.cells) < width):
            fixes = {
                ",": "If numbers have commas in them, quote them, or put semicolons between the columns.",
                " ": "With spaces between the columns, write NA for a missing value and quote what has spaces in it.",
            }
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} cells, but the header on line {layout.header.line} has "
                f"{width}. {fixes.get(delimiter, 'Name every column, or remove the extra cells.')}"
            )
        grid[index, : len(row.cells)] = row.cells[:width]
    return grid


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines has swallowed rows of the table."""
    return any(line.count(delimiter) >= width - 1 and any(map(str.isdigit, line)) for line in cell.split("\n")[1:])
