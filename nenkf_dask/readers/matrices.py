"""A plain table of numbers with no times, such as coordinates, a map or an ensemble, with all the names that it has."""

import csv
import re
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

import numpy as np

from nenkf_dask.errors import InputError, NotANumberError
from nenkf_dask.readers.cells import Dimension, is_blank_text, tidy
from nenkf_dask.readers.dimensions import axis_name, dimensions_of, is_count, is_header_of_names
from nenkf_dask.readers.layout import SUMMARY_LABEL
from nenkf_dask.readers.numbers import parse_number
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.rows import COMMENT_MARK, TextRow, with_units_attached
from nenkf_dask.readers.sources import FileKind, file_kind
from nenkf_dask.readers.text import read_text


@dataclass(frozen=True)
class Matrix:
    """The numbers of a text table (rows, columns), or of a NumPy, NetCDF or Zarr array in its own shape."""

    values: np.ndarray  # NaN where one is missing
    dimensions: tuple[Dimension, ...]  # A table's are called "row" and "column", and a NumPy array's have no names.
    row_names: list[tuple[str, ...]] = field(default_factory=list)  # each column of names, which may be blank
    first_row: tuple[str, ...] = ()  # of a table without a header, which may be one of numbers that are names
    doubt: str = ""


def read_matrix(path: Path, name_column: str = "") -> Matrix:
    """Read a file, or raise an InputError that names the cause. A table's ``name_column`` holds names, not numbers."""
    kind = file_kind(path)
    if kind is FileKind.WORKBOOK:
        raise InputError(f"{path} is a workbook or an archive. Save it as CSV, or as one array with numpy.save.")
    if kind is FileKind.ARRAYS:
        return _lone_variable(path)
    if path.suffix == ".npy" and path.is_file():
        values = _saved_array(path)
        return Matrix(values, tuple(Dimension("", length) for length in values.shape))
    return _text_table(path, name_column)


def _saved_array(path: Path) -> np.ndarray:
    try:
        return np.atleast_1d(np.load(path, allow_pickle=False).astype(float, casting="same_kind"))
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path} cannot be read as an array of numbers: {error}.") from None


def _lone_variable(path: Path) -> Matrix:
    from nenkf_dask.readers.array_files import opened, without_absent_chunks  # These import xarray, which is slow.
    from nenkf_dask.readers.array_masks import decoded, valid_values

    options = ReadOptions(dt=1.0)
    with opened(path) as raw:
        dataset = decoded(raw)
        variables = [variable for variable in dataset.data_vars.values() if variable.dtype.kind in "fiub"]
        if len(variables) != 1:
            raise InputError(f"{path} has {len(variables)} variables. Save the one that is meant by itself.")
        variable, doubt = without_absent_chunks(variables[0], str(path), options)
        values = np.atleast_1d(valid_values(variable, str(path), options).astype(float))
        dimensions = dimensions_of(variable, dataset) or (Dimension("", 1),)
    row_names = [dimensions[0].labels] if dimensions[0].has_names else []
    return Matrix(values, dimensions, row_names, doubt=doubt)


def _text_table(path: Path, name_column: str) -> Matrix:
    """Titles, units, comments, unnamed row numbers and a row of totals are left out."""
    delimiter, all_rows, quoted_lines = _rows(path)
    rows = [row for row in all_rows if not row.is_comment]
    has_decimal_commas = delimiter != "," and any(re.search(r"\d,\d", cell) for row in rows for cell in row.cells)
    decimal = "," if has_decimal_commas else "."

    def is_name(cell: str) -> bool:
        return parse_number(cell, decimal) is None and cell.lower() not in ("nan", "na", "inf", "-inf")

    above: list[TextRow] = []
    while rows and (all(map(is_name, rows[0].cells)) or (not above and _is_pandas_header(rows[0].cells))):
        above.append(rows.pop(0))
    if not rows:
        raise InputError(f"{path} holds no numbers.")
    if len(rows) > 1 and SUMMARY_LABEL.fullmatch(rows[-1].cells[0]):
        rows.pop()
    columns = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
    comments = [row for row in all_rows if row.is_comment and row.line < rows[0].line]
    begins_with_names = all(map(is_name, columns[0])) or all(row.line in quoted_lines for row in rows)
    header = _header([row.cells for row in above or comments[-1:]], len(columns), begins_with_names, bool(above))

    kept = []
    row_names = []
    doubt = ""
    for place, (name, column) in enumerate(zip_longest(header[: len(columns)], columns, fillvalue="")):
        is_row_number = place == 0 and bool(header) and name in ("", "Unnamed: 0")  # as pandas and R write them
        is_called_names = is_header_of_names(name) or (bool(name) and name.lower() == name_column.lower())
        has_no_fractions = all(cell.isdigit() or is_name(cell) for cell in column)
        holds_names = all(map(is_name, column)) or (is_called_names and has_no_fractions and len(columns) > 1)
        if holds_names and any(column):
            row_names.append(tuple(column))
        elif not (holds_names or is_row_number):
            kept.append(place)
        elif not (holds_names or is_count(column)):
            doubt = f"The first column of {path.name} has no header, and is skipped. If it names the rows, call it id."

    values = np.empty((len(rows), len(kept)))
    for index, row in enumerate(rows):
        for position, place in enumerate(kept):
            values[index, position] = _number(columns[place][index], decimal, f"{path}, line {row.line}", place)
    labels = tuple(header[place] for place in kept if place < len(header))
    is_labelled = len(labels) == len(kept) and not _is_pandas_header(header)
    dimensions = (Dimension("row", len(rows)), Dimension("column", len(kept), labels * is_labelled, is_labelled))
    return Matrix(values, dimensions, row_names, () if above else tuple(rows[0].cells), doubt)


def _header(candidates: list[list[str]], width: int, begins_with_names: bool, may_be_short: bool) -> list[str]:
    """Return the names of the columns among the lines above the numbers, which may also be titles and units."""
    fitting = [cells for cells in candidates if len(cells) == width]
    if begins_with_names and not fitting:  # R's write.table has no cell above the names of the rows.
        fitting = [["", *cells] for cells in candidates if len(cells) == width - 1]
    geographic = [cells for cells in fitting if {"lat", "lon"} <= set(map(axis_name, cells))]
    return next(iter(geographic or fitting or candidates[-1:] * may_be_short), [])


def _number(cell: str, decimal: str, line: str, place: int) -> float:
    number = parse_number(cell, decimal)
    if number is not None:
        return number
    if cell.lower().lstrip("+-") == "inf":
        return float(cell)
    if cell and is_blank_text(cell):
        return np.nan
    fault = f"{cell[:60]!r} is not a number" if cell else "there is no number"
    raise NotANumberError(f"{line}, column {place + 1}: {fault}. Every cell needs one.")


def _is_pandas_header(cells: list[str]) -> bool:
    """Tell whether these are the numbers that pandas gives to columns with no names, after an empty corner."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _rows(path: Path) -> tuple[str, list[TextRow], set[int]]:
    """Return the delimiter, the lines that are not empty, and the numbers of those that quote only their first cell."""
    lines = {number: tidy(line) for number, line in enumerate(read_text(path).split("\n"), start=1)}
    lines = {number: line for number, line in lines.items() if line.strip(",;|")}
    last_lines = [line for line in lines.values() if not COMMENT_MARK.match(line)][-3:]
    lines_with = {mark: sum(mark in line for line in last_lines) for mark in "\t;|,"}
    delimiter = max(lines_with, key=lines_with.__getitem__) if any(lines_with.values()) else " "
    rows = []
    for number, line in lines.items():
        mark = COMMENT_MARK.match(line)
        content = line[mark.end() :].strip() if mark else line
        try:
            cells = [cell.strip() for cell in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        rows.append(
            TextRow(number, with_units_attached(cells) if delimiter == " " else cells, content if mark else None)
        )
    return delimiter, rows, {number for number, line in lines.items() if line[0] == '"' and line[-1] != '"'}
