"""The observed values as numbers, with NaN for the fill values that `observations.missing` declares."""

import re
from dataclasses import replace

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells, Column, first_row, is_text, tidy
from nenkf_dask.readers.fill_values import is_among, refuse_undeclared_fills
from nenkf_dask.readers.names import listed
from nenkf_dask.readers.numbers import parse_number, read_numbers
from nenkf_dask.readers.options import ReadOptions


def read_values(cells: Cells, options: ReadOptions) -> np.ndarray:
    """Return the observed columns as float64 (rows, columns), with NaN where a value is missing."""
    if not cells.columns:
        time_names = listed([column.name for column in cells.time_parts.values()])
        raise InputError(f"{cells.origin} has no {cells.table}: it has no column besides the time in {time_names}.")
    declared = options.missing or ()
    fill_spellings = {_spelling(tidy(str(entry))) for entry in declared}
    entries_as_numbers = [_as_number(entry, options.decimal) for entry in declared]
    fill_numbers = np.array([number for number in entries_as_numbers if number is not None])
    says_there_are_none = options.missing is not None and not declared
    look_for_undeclared = options.fill_check is not False and not says_there_are_none

    cells = replace(cells, columns=tuple(_blanked(column, fill_spellings) for column in cells.columns))
    values = np.empty((len(cells.row_numbers), len(cells.columns)))
    for index, column in enumerate(cells.columns):
        numbers = read_numbers(cells, column, options.decimal)
        numbers[is_among(numbers, fill_numbers)] = np.nan
        if np.isinf(numbers).any():
            row = first_row(np.isinf(numbers))
            raise InputError(
                f"{cells.at(row, column)}: the value is infinite. Correct it, or add {numbers[row]} to "
                f"{cells.table}.missing if it marks a missing value."
            )
        if look_for_undeclared:
            refuse_undeclared_fills(cells, column, numbers, some_are_declared=bool(declared))
        values[:, index] = numbers
    if np.isnan(values).all():
        raise InputError(
            f"{cells.origin} has no {cells.table}: every value is missing. "
            f"Check {cells.table}.columns and {cells.table}.missing."
        )
    return values


def _as_number(entry: float | str, decimal: str | None) -> float | None:
    if not isinstance(entry, str):
        return float(entry)
    text = tidy(entry)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    if decimal is None:
        decimal = "," if "," in text else "."
    return parse_number(text, decimal)


def _spelling(text: str) -> str:
    """Spell -999, -999.0 and -999,0 alike, so that a fill value says nothing about a column's decimal mark."""
    return re.sub(r"[.,]00?$", "", text.lower())


def _blanked(column: Column, fill_spellings: set[str]) -> Column:
    if not fill_spellings or not is_text(column.data):
        return column
    texts = ["" if _spelling(text) in fill_spellings else text for text in column.data]
    return replace(column, data=np.array(texts, dtype=object))
