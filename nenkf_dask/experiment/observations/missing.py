"""The observed values, with declared fill values as NaN, and a guard against undeclared ones."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import Cells, Column, is_text, tidy
from nenkf_dask.experiment.observations.numbers import parse_number, read_numbers

_NINES = [float("9" * whole + "." + "9" * fraction) for whole in range(2, 11) for fraction in range(5)]
_HUGE = [1e20, 1e30, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 1e99, 9.96921e36, 9.999e20, 9.99e33, 3.4028235e38]
_USUAL_FILLS = np.array(
    [
        *(-nines for nines in _NINES),
        *(nines for nines in _NINES if nines >= 999),
        *(sign * huge for sign in (-1, 1) for huge in _HUGE),
        *(-7777, -8888, -32767, -32768, 32767, 65535, -2147483647, -2147483648),
    ]
)


def read_values(cells: Cells, missing: Sequence[float | str] | None, decimal: str | None) -> np.ndarray:
    """The chosen columns as float64 (rows, columns), with NaN where a value is missing."""
    if not cells.columns:
        raise InputError(f"{cells.origin} has no observations: it has no column besides {cells.time.name!r}.")
    words = {_spelling(tidy(str(entry))) for entry in missing or ()}
    fills = np.array([number for entry in missing or () if (number := _as_number(entry, decimal)) is not None])
    cells = replace(cells, columns=tuple(_blanked(column, words) for column in cells.columns))
    values = np.empty((len(cells.rows), len(cells.columns)))
    for index, column in enumerate(cells.columns):
        numbers = read_numbers(cells, column, decimal)
        numbers[_among(numbers, fills)] = np.nan
        for row in np.flatnonzero(np.isinf(numbers)).tolist():
            raise InputError(
                f"{cells.at(row, column)}: the value is infinite. Correct it, or add {numbers[row]} to "
                "observations.missing if it marks a missing value."
            )
        if missing is None or len(missing):
            _refuse_undeclared(cells, column, numbers, declared=missing is not None)
        values[:, index] = numbers
    if np.isnan(values).all():
        raise InputError(
            f"{cells.origin} has no observations: every value is missing. "
            "Check observations.columns and observations.missing."
        )
    return values


def _as_number(entry: float | str, decimal: str | None) -> float | None:
    if not isinstance(entry, str):
        return float(entry)
    text = tidy(entry)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    return parse_number(text, decimal or ("," if "," in text else "."))


def _spelling(text: str) -> str:
    """The same for -999, -999.0 and -999,0, so that a fill value says nothing about a column's decimal mark."""
    return re.sub(r"[.,]00?$", "", text.lower())


def _blanked(column: Column, words: set[str]) -> Column:
    if not words or not is_text(column.data):
        return column
    return Column(
        column.name, np.array(["" if _spelling(text) in words else text for text in column.data], dtype=object)
    )


def _among(numbers: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """Which numbers are one of the fill values, also after a trip through single precision."""
    with np.errstate(over="ignore"):
        single = fills.astype(np.float32)
    found = np.isin(numbers, [*fills, *single[np.isfinite(single)].tolist()])
    for fill in fills[np.abs(fills) >= 1e19] if (np.abs(numbers) >= 1e19).any() else ():
        found |= np.isclose(numbers, fill, rtol=1e-5, atol=0)  # these get printed with few digits
    return found


def _refuse_undeclared(cells: Cells, column: Column, numbers: np.ndarray, declared: bool) -> None:
    """Stop at a usual fill value that is further than half its size from the range of the column's other values.

    Once some fill values are declared, only the unmistakable ones are looked for.
    """
    fills = _USUAL_FILLS[(_USUAL_FILLS <= -999) | (_USUAL_FILLS >= 1e20)] if declared else _USUAL_FILLS
    if not (np.abs(numbers) >= 99).any():
        return
    suspect = _among(numbers, fills)
    rest = numbers[~suspect & ~np.isnan(numbers)]
    if rest.size:
        suspect &= np.abs(numbers - np.clip(numbers, rest.min(), rest.max())) > np.abs(numbers) / 2
    for row in np.flatnonzero(suspect).tolist():
        fill = f"{numbers[row]:.7g}" if numbers[row] % 1 or abs(numbers[row]) > 1e15 else f"{numbers[row]:.0f}"
        others = f", since the other values lie from {rest.min():g} to {rest.max():g}" if rest.size else ""
        declare = "add it to observations.missing" if declared else f"set observations.missing = [{fill}]"
        raise InputError(
            f"{cells.at(row, column)}: {fill} looks like a fill value{others}. If it marks a missing value, {declare}. "
            "If every number is a real observation, set observations.missing = []."
        )
