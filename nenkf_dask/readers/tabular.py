"""Choosing the columns of a text table or a worksheet."""

from dataclasses import replace

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells, Column, ShapeError, holds_dates, is_blank
from nenkf_dask.readers.header import count_expected_names
from nenkf_dask.readers.layout import Layout
from nenkf_dask.readers.names import ColumnNames, named_position, positional_name
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.rows import TextRow, is_value
from nenkf_dask.readers.time_columns import Source, TimeColumns, find_time_columns

_FIXES_FOR_A_RAGGED_ROW: dict[str | None, str] = {
    ",": "If numbers have commas in them, quote them, or put semicolons between the columns. If each "
    "row begins with a name, as from R, begin the header with a comma.",
    " ": "With spaces between the columns, write NA for a missing value and quote what has spaces in it.",
}


def tabular_cells(layout: Layout, origin: str, options: ReadOptions) -> Cells:
    if not layout.body:
        raise InputError(f"{origin} has no {options.table}: there are no rows of data below its header.")
    units = layout.units.cells if layout.units else [""] * layout.width
    grid = cell_grid(layout, origin)
    _require_usable_names(layout, grid, origin, options)

    labels = [name or positional_name(index) for index, name in enumerate(layout.names)]
    names = ColumnNames(labels, origin, options, by_position=True)
    source = Source(
        names,
        column=lambda index: Column(names.names[index], grid[:, index], units[index]),
        holds_dates=lambda index: holds_dates(grid[:, index]),
    )
    time_columns = find_time_columns(source, options)
    observed_names = options.columns
    if observed_names is None:
        observed_names = [names.names[index] for index in _other_columns(layout, grid, time_columns, names)]
    observed = names.find_observed(observed_names, time_columns.parts.values())
    columns = tuple(Column(name, grid[:, index]) for name, index in zip(observed_names, observed, strict=True))
    cells = source.cells(time_columns, columns, layout.row_word, layout.row_numbers)
    return replace(cells, delimiter=layout.delimiter)


def _require_usable_names(layout: Layout, grid: np.ndarray, origin: str, options: ReadOptions) -> None:
    """Without a header, the settings must name columns by position. Only a column of dates is found unaided."""
    header = layout.header
    if header is not None and (not header.is_comment or count_expected_names(header.cells, options)):
        return
    by_position = all(named_position(name) is not None for name in [*options.time_names, *(options.columns or ())])
    time_is_known = bool(options.time_names) or any(holds_dates(column) for column in grid.T)
    if by_position and time_is_known:
        return
    problem = f"{origin} has no usable header: there is no line of column names above its {layout.width} columns."
    if header is not None:
        problem = (
            f"{origin} has no usable header: the comment on line {header.line}, {' '.join(header.cells)[:80]!r}, "
            "names neither a time nor a column that the settings name."
        )
    raise ShapeError(
        f'{problem} Name the columns by position, as in {options.table}.time = "column 1" (or ["column 1", "column 2"] '
        f'for year and month) and {options.table}.columns = {{ "{positional_name(layout.width - 1)}" = 0 }}.'
    )


def _other_columns(layout: Layout, grid: np.ndarray, time_columns: TimeColumns, names: ColumnNames) -> list[int]:
    """Return all columns but the times, the row numbers that pandas and R write, and remarks to the right of the data.

    Text further left is kept, and so refused: leaving it out would shift the later columns to other state variables.
    """
    filled = [index for index, name in enumerate(layout.names) if name or any(grid[:, index])]
    others = [index for index in filled if not time_columns.is_about_time(index)]
    while len(others) > 1 and _holds_remarks(grid[:, others[-1]]):
        others.pop()
    if layout.header is None:
        return others
    if others[:1] == [0] and layout.names[0] in ("", "Unnamed: 0") and all(map(str.isdigit, grid[:, 0])):
        del others[0]
    for index in others:
        if not layout.names[index]:
            raise InputError(
                f"{names.origin}, line {layout.header.line}: column {index + 1} has values but no name. "
                f"Name it, or choose the columns with {names.table}.columns."
            )
    return others


def _holds_remarks(data: np.ndarray) -> bool:
    texts = data[~is_blank(data)]
    return len(texts) > 0 and all(text[0].isalpha() and len(text) > 1 and not text[-1].isdigit() for text in texts)


def cell_grid(layout: Layout, origin: str) -> np.ndarray:
    """Return the cells as an array (rows, columns). Short rows end in empty cells, as spreadsheets save them."""
    named_width = layout.width
    expected = f"the table has {layout.width} columns"
    if layout.header is not None:
        named_width = max(index for index, name in enumerate(layout.header.cells) if name) + 1
        expected = f"the header on line {layout.header.line} has {layout.width}"

    grid = np.full((len(layout.body), layout.width), "", dtype=object)
    for index, row in enumerate(layout.body):
        if layout.delimiter and any(_swallows_rows(cell, layout.delimiter, named_width) for cell in row.cells):
            raise InputError(f"{origin}, line {row.line}: a quotation mark is not closed. Close it, or remove it.")
        if _is_ragged(row, layout, named_width):
            fix = _FIXES_FOR_A_RAGGED_ROW.get(layout.delimiter, "Name every column, or remove the extra cells.")
            raise ShapeError(f"{origin}, line {row.line}: {len(row.cells)} cells, but {expected}. {fix}")
        grid[index, : len(row.cells)] = row.cells[: layout.width]
    return grid


def _is_ragged(row: TextRow, layout: Layout, named_width: int) -> bool:
    """Tell whether a row's cells cannot be given to the columns with certainty."""
    if len(row.cells) <= layout.width:
        return layout.delimiter == " " and 1 < len(row.cells) < layout.width
    if layout.header is None:
        # A mark after the last value, such as the * of a provisional one, shifts nothing.
        return any(map(is_value, row.cells[layout.width :]))
    return any(row.cells[named_width:])


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Tell whether a quoted cell runs on over lines that look like rows of the table."""
    if "\n" not in cell:
        return False
    later_lines = cell.split("\n")[1:]
    return any(line.count(delimiter) >= width - 1 and any(map(str.isdigit, line)) for line in later_lines)
