"""Numbers as people write them: with a decimal point or a decimal comma, with or without marks between thousands."""

import re
from collections.abc import Iterable

import numpy as np

from nenkf_dask.errors import InputError, NotANumberError
from nenkf_dask.readers.cells import Cells, Column, ShapeError, first_row, is_blank, is_text


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped})", re.ASCII)


_GRAMMARS = {".": _grammar(decimal=".", thousands=","), ",": _grammar(decimal=",", thousands=".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def parse_number(text: str, decimal: str) -> float | None:
    if not _GRAMMARS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def read_numbers(cells: Cells, column: Column, decimal: str | None) -> np.ndarray:
    """Return a column as float64, with NaN for blank cells. `decimal=None` finds the decimal mark."""
    data = column.data
    if is_text(data):
        numbers = _parse_column(cells, column, decimal or decimal_mark(cells, column))
    elif data.dtype == np.float32 and cells.is_time(column):
        # As a time, the 0.1 of single precision means 0.1.
        numbers = data.astype(str).astype(np.float64)
    elif data.dtype.kind in "fiub":
        numbers = data.astype(np.float64)
    else:
        raise InputError(
            f"{cells.origin}: column {column.name!r} holds {data.dtype}, not real numbers. "
            f"Choose the columns with {cells.table}.columns."
        )
    if cells.is_time(column) and np.isinf(numbers).any():
        row = first_row(np.isinf(numbers))
        raise InputError(f"{cells.at(row, column)}: the time is infinite. Correct it, or remove the row.")
    return numbers


def last_digit(numbers: np.ndarray) -> float:
    """Return the place value of the last decimal that any of the numbers needs, such as 0.01 for 1.5 and 2.25."""
    for places in range(15):
        if (numbers.round(places) == numbers).all():
            return 10.0**-places
    return 1e-15


def _parse_column(cells: Cells, column: Column, mark: str) -> np.ndarray:
    numbers = np.full(len(column.data), np.nan)
    for row in np.flatnonzero(~is_blank(column.data)).tolist():
        number = parse_number(column.data[row], mark)
        if number is None:
            raise _unreadable(cells, column, row, mark)
        numbers[row] = number
    return numbers


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _proven_mark(texts: Iterable[str]) -> str | None:
    for text in filter(_has_mark, texts):
        marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def decimal_mark(cells: Cells, column: Column) -> str:
    """The column's own numbers decide. If they are all like 1,234 or 1.234, the rest of the table may."""
    if proven := _proven_mark(column.data):
        return proven
    doubtful_rows = (row for row, text in enumerate(column.data) if _has_mark(text) and parse_number(text, "."))
    row = next(doubtful_rows, None)
    if row is None:
        return "."
    text = column.data[row]
    mark = "," if "," in text else "."
    all_columns = [*cells.time_parts.values(), *cells.columns]
    marks_elsewhere = {_proven_mark(other.data) for other in all_columns if is_text(other.data)} - {None}
    if marks_elsewhere == {mark}:
        return mark
    if mark == "," and cells.delimiter == "," and marks_elsewhere == {"."}:
        return "."
    if mark == "." and not marks_elsewhere:
        # A point is a decimal point, unless semicolons or a neighbour such as 963 suggest thousands.
        has_hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in column.data)
        if cells.delimiter == "," or (cells.delimiter != ";" and not has_hundreds):
            return "."
    raise InputError(
        f'{cells.quote(row, column)} is ambiguous. Set {cells.table}.decimal = "." if it is '
        f'{parse_number(text, "."):g}, or {cells.table}.decimal = "," if it is {parse_number(text, ","):g}.'
    )


def _unreadable(cells: Cells, column: Column, row: int, mark: str) -> InputError:
    text = column.data[row]
    cell = cells.quote(row, column)
    other_mark = "," if mark == "." else "."
    if parse_number(text, other_mark) is not None:
        return NotANumberError(
            f'{cell} is not a number with the decimal mark "{mark}". '
            f"Use one mark throughout the column, and check {cells.table}.decimal.",
            key=f"{cells.table}.decimal",
        )
    if cells.is_time(column):
        return ShapeError(
            f"{cell} is neither a number nor a usual date. Correct it, remove the row, or describe the dates with "
            f'{cells.table}.date_format, such as "%d.%m.%Y %H:%M". A time in several columns is a list, as in '
            f'{cells.table}.time = ["date", "time"].'
        )
    fix = f"Correct it, or add it to {cells.table}.missing if it marks a missing value."
    if not any(re.search(r"\d", other) for other in column.data):
        fix += f" To leave the column out, list the others in {cells.table}.columns."
    if re.fullmatch(r"[-+]?(inf|infinity|∞)", text, re.IGNORECASE):
        return InputError(f"{cell} is infinite. {fix}", key=f"{cells.table}.file")
    return NotANumberError(f"{cell} is not a number. {fix}", key=f"{cells.table}.file")
