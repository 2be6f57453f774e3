"""A table of a sample's points, with a row per point and a named column per setting."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError, NotANumberError
from nenkf_dask.readers.cells import Cells, Column, ShapeError, first_row, is_blank, plain_array
from nenkf_dask.readers.delimited import delimited_layout
from nenkf_dask.readers.layout import Layout, table_layout
from nenkf_dask.readers.numbers import decimal_mark, parse_number
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.rows import TextRow, is_value, split_rows
from nenkf_dask.readers.sources import FileKind, file_kind
from nenkf_dask.readers.tabular import cell_grid
from nenkf_dask.readers.text import read_text
from nenkf_dask.readers.workbooks import read_sheets, workbook_layout

_ROW_NUMBERS = ("", "unnamed: 0", "point")  # the names of a column that only counts the rows
_PATH = re.compile(r"[A-Za-z]\w*[._]\S*")  # what a setting's name looks like, unlike that of a column of remarks
_NO_DELIMITER = "\x1f"
_EXPECTED = 'It needs one table, with a header such as "noise.sigma,filter.inflation" and a row for each point.'


@dataclass(frozen=True)
class PointTable:
    columns: list[tuple[str, np.ndarray]]  # each name as it was written, with its numbers (points,)
    left_out: list[str]  # the names of the columns of remarks


def read_points(source: object, decimal: str | None, encoding: str | None) -> PointTable:
    """Read a text table, a workbook or a DataFrame, or raise an InputError that names the cause."""
    if isinstance(source, pd.DataFrame):
        cells = _frame_cells(source)
        decimal = "."
    elif isinstance(source, Path):
        cells = _file_cells(source, ReadOptions(dt=1.0, decimal=decimal, encoding=encoding, table="sample"))
    else:
        raise InputError(f"sample.file should be a file's name or a DataFrame, not {source!r}.")

    columns = []
    left_out = []
    for position, column in enumerate(cells.columns):
        is_empty = is_blank(column.data).all()
        is_counter = position == 0 and column.name.lower() in _ROW_NUMBERS and all(map(str.isdigit, column.data))
        if is_counter or (is_empty and not column.name):
            continue
        if not column.name:
            raise InputError(f"{cells.origin}: column {position + 1} has values but no name. {_EXPECTED}")
        if any(map(is_value, column.data)) or _PATH.match(column.name):
            columns.append((column.name, _numbers(cells, column, decimal)))
        else:
            left_out.append(column.name)
    if not columns or len(cells.row_numbers) == 0:
        raise InputError(f"{cells.origin} has no points. {_EXPECTED}")
    return PointTable(columns, left_out)


def _numbers(cells: Cells, column: Column, decimal: str | None) -> np.ndarray:
    mark = decimal or decimal_mark(cells, column)
    numbers = np.array([parse_number(text, mark) for text in column.data], float)
    numbers[[text.lower() in ("inf", "infinity") for text in column.data]] = np.inf
    if np.isnan(numbers).any():
        raise NotANumberError(
            f"{cells.quote(first_row(np.isnan(numbers)), column)} is not a number. Every point needs a number for "
            "each setting. To try texts, or true and false, sweep that setting in [grid].",
            key="sample.file",
        )
    return numbers


def _frame_cells(frame: pd.DataFrame) -> Cells:
    texts = frame.to_numpy(object)
    columns = tuple(Column(str(name), plain_array(texts[:, i])) for i, name in enumerate(frame.columns))
    return Cells("the DataFrame", "sample", "row", np.arange(len(frame)), time_parts={}, columns=columns)


def _file_cells(path: Path, options: ReadOptions) -> Cells:
    layout = _layout(path, options)
    if layout is None or layout.header is None or not layout.body:
        raise InputError(f"{path} has no table of points. {_EXPECTED}")
    grid = cell_grid(layout, str(path))
    columns = tuple(Column(name, grid[:, i]) for i, name in enumerate(layout.names))
    return Cells(str(path), "sample", layout.row_word, layout.row_numbers, {}, columns, delimiter=layout.delimiter)


def _layout(path: Path, options: ReadOptions) -> Layout | None:
    """A table of observations has at least two columns, so one with a single column is looked for first."""
    kind = file_kind(path)
    if kind is FileKind.ARRAYS:
        return None
    if kind is FileKind.WORKBOOK:
        rows = [row for sheet in read_sheets(path, options.decimal or ".").values() for row in sheet]
        read_table = workbook_layout
    else:
        rows = list(split_rows(read_text(path, options.encoding).split("\n"), _NO_DELIMITER))
        read_table = delimited_layout
    layout = _single_column(rows)
    if layout:
        return layout if kind is FileKind.WORKBOOK else replace(layout, delimiter=_NO_DELIMITER)
    if not any(re.search(r"\d", cell) for row in rows if not row.is_comment for cell in row.cells):
        return None
    try:
        return read_table(path, options)
    except ShapeError:
        return None


def _single_column(rows: list[TextRow]) -> Layout | None:
    """Return the table, if it is one path above one column of numbers."""
    rows = [TextRow(row.line, [cell for cell in row.cells if cell], row.comment) for row in rows]
    first = next((i for i, row in enumerate(rows) if not row.is_comment and is_value(row.cells[0])), 0)
    header = rows[first - 1] if first else None
    if header is None or len(header.cells) > 1 or not re.fullmatch(r"[\w.\[\]]+", header.cells[0]):
        return None
    return table_layout(rows, header, places={0}, delimiter=None)
