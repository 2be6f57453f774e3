"""Numbers as people write them: with a decimal point or a decimal comma, with or without marks between thousands."""

import re
from collections.abc import Iterable

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import Cells, Column, is_blank, is_text


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped})", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def parse_number(text: str, decimal: str) -> float | None:
    return float(text.translate(_TO_PYTHON[decimal])) if _GRAMMARS[decimal].fullmatch(text) else None


def read_numbers(cells: Cells, column: Column, decimal: str | None) -> np.ndarray:
    """A column as float64, with NaN for blank cells. `decimal=None` finds the decimal mark."""
    data = column.data
    if is_text(data):
        numbers = np.full(len(data), np.nan)
        mark = decimal or _decimal_mark(cells, column)
        for row in np.flatnonzero(~is_blank(data)).tolist():
            number = parse_number(data[row], mark)
            if number is None:
                raise _unreadable(cells, column, row, mark)
            numbers[row] = number
    elif data.dtype.kind in "fiub":
        # As a time, the 0.1 of single precision means 0.1.
        numbers = (data.astype(str) if data.dtype == np.float32 and column is cells.time else data).astype(np.float64)
    else:
        raise InputError(
            f"{cells.origin}: column {column.name!r} holds {data.dtype}, not real numbers. "
            "Choose the columns with observations.columns."
        )
    if column is cells.time:
        for row in np.flatnonzero(np.isinf(numbers)).tolist():
            raise InputError(f"{cells.at(row, column)}: the time is infinite. Correct it, or remove the row.")
    return numbers


def _proven_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None


def _decimal_mark(cells: Cells, column: Column) -> str:
    """The column's own numbers decide. If they are all like 1,234 or 1.234, the rest of the table may."""
    if mark := _proven_mark(column.data):
        return mark
    doubtful = (row for row, text in enumerate(column.data) if ("." in text or "," in text) and parse_number(text, "."))
    row = next(doubtful, None)
    if row is None:
        return "."
    text = column.data[row]
    others = {_proven_mark(other.data) for other in (cells.time, *cells.columns) if is_text(other.data)} - {None}
    if others == {"," if "," in text else "."}:
        return "," if "," in text else "."
    if cells.delimiter == "," and others == ({"."} if "," in text else set()):
        return "."
    # A point is a decimal point, unless semicolons or a neighbour such as 963 suggest thousands.
    hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in column.data)
    if "." in text and not others and cells.delimiter != ";" and not hundreds:
        return "."
    raise InputError(
        f'{cells.at(row, column)}: {text!r} is ambiguous. Set observations.decimal = "." if it is '
        f'{parse_number(text, "."):g}, or observations.decimal = "," if it is {parse_number(text, ","):g}.'
    )


def _unreadable(cells: Cells, column: Column, row: int, mark: str) -> InputError:
    text = column.data[row]
    start = f"{cells.at(row, column)}: {text[:60]!r}"
    if parse_number(text, "," if mark == "." else ".") is not None:
        return InputError(
            f'{start} is not a number with the decimal mark "{mark}". '
            "Use one mark throughout the column, and check observations.decimal."
        )
    if column is cells.time:
        return InputError(
            f"{start} is neither a number nor a usual date. Correct it, remove the row, or describe the dates with "
            'observations.date_format, such as "%d.%m.%Y %H:%M". A date and its time of day belong in one column.'
        )
    cause = "is infinite" if re.fullmatch(r"[-+]?(inf|infinity|∞)", text, re.IGNORECASE) else "is not a number"
    fix = "Correct it, or add it to observations.missing if it marks a missing value."
    if not any(re.search(r"\d", cell) for cell in column.data):
        fix += " To leave the column out, list the others in observations.columns."
    return InputError(f"{start} {cause}. {fix}")
