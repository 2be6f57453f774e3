"""A guard against fill values that nobody declared.

A number is taken for a fill value if it is written like one and also stands apart from the rest of its column. Neither
is enough alone: 999 is an ordinary pressure, and a flood is far from the other flows. The likelier a number is to be
a real measurement, the further apart it has to stand.
"""

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells, Column, first_row

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 11) for decimals in range(5)]
_HUGE = [1e20, 1e30, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 1e99, 9.96921e36, 9.999e20, 9.99e33, 3.4028235e38]
_LIMITS_OF_INTEGERS = [-32767, -32768, 32767, 65535, -2147483647, -2147483648]

# These are seldom measured.
_LONG_CODES = np.array(
    [
        *(-nines for nines in _NINES if nines >= 99),
        *(nines for nines in _NINES if nines >= 999),
        *_HUGE,
        *(-huge for huge in _HUGE),
        *_LIMITS_OF_INTEGERS,
        -7777,
        -8888,
    ]
)
# These are often measured too: -9 to -9.9999, and 9.99 to 99.9999.
_SHORT_CODES = np.array(
    [*(-nines for nines in _NINES if nines < 99), *(nines for nines in _NINES if 9.99 <= nines < 999)]
)
# These mark gaps in quantities that cannot be negative.
_NEGATIVE_MARKS = np.array([-1, -0.99, -0.999])
_ALL_CODES = np.concatenate([_LONG_CODES, _SHORT_CODES, _NEGATIVE_MARKS])


def is_among(numbers: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """Say which numbers are one of the fill values, also after a trip through single precision."""
    with np.errstate(over="ignore"):
        in_single_precision = fills.astype(np.float32)
    found = np.isin(numbers, np.concatenate([fills, in_single_precision[np.isfinite(in_single_precision)]]))
    if (np.abs(numbers) >= 1e19).any():
        # Huge fill values get printed with few digits.
        for fill in fills[np.abs(fills) >= 1e19]:
            found |= np.isclose(numbers, fill, rtol=1e-5, atol=0)
    return found


def are_plain_fills(numbers: np.ndarray) -> np.ndarray:
    """Mark the numbers that are fill values beyond doubt: huge ones, and such as -9999 far from the others."""
    is_code = is_among(numbers, _LONG_CODES[(_LONG_CODES <= -999) | (_LONG_CODES >= 1e19)])
    others = numbers[~is_code & np.isfinite(numbers)]
    fills = [code for code in np.unique(numbers[is_code]) if _stands_apart(code, 1, others)]
    return np.isin(numbers, fills)


def refuse_undeclared_fills(cells: Cells, column: Column, numbers: np.ndarray, some_are_declared: bool) -> None:
    """Stop at the first number of a column that looks like a fill value."""
    is_code = is_among(numbers, _ALL_CODES)
    if not is_code.any():
        return
    others = numbers[~is_code & ~np.isnan(numbers)]
    codes, counts = np.unique(numbers[is_code], return_counts=True)
    fills = [code for code, count in zip(codes, counts, strict=True) if _stands_apart(code, count, others)]
    if not fills:
        return

    row = first_row(np.isin(numbers, fills))
    fill = _shown(numbers[row])
    reason = ""
    if others.size:
        reason = f", since the other values lie from {others.min():g} to {others.max():g}"
    if some_are_declared:
        advice = f"add it to {cells.table}.missing. If it is a real observation, set {cells.table}.fill_check = false."
    else:
        advice = (
            f"set {cells.table}.missing = [{fill}]. "
            f"If every number is a real observation, set {cells.table}.missing = []."
        )
    raise InputError(
        f"{cells.at(row, column)}: {fill} looks like a fill value{reason}. If it marks a missing value, {advice}"
    )


def _stands_apart(code: float, count: int, others: np.ndarray) -> bool:
    """Tell whether a code that occurs `count` times is too far from the other values to be one of them."""
    is_long = bool(is_among(np.array([code]), _LONG_CODES)[0])
    if others.size == 0:
        # An instrument that never worked leaves a column of nothing but its code.
        return is_long or (count >= 3 and abs(code) > 9.9)

    lowest = others.min()
    highest = others.max()
    gap = max(lowest - code, code - highest)
    if gap <= abs(code) / 2:
        return False
    if is_long:
        return True
    if abs(code) <= 1:
        # A series that noise takes below zero has other negative values, or is small or whole-numbered.
        is_wide_or_fine = highest >= 50 or np.unique(others[others % 1 != 0]).size >= 5
        return bool(count >= 2 and lowest >= 0 and is_wide_or_fine)
    return bool(count >= 2 or (others.size >= 2 and gap > 2 * (highest - lowest)))


def _shown(number: float) -> str:
    if number % 1 or abs(number) > 1e15:
        return f"{number:.7g}"
    return f"{number:.0f}"
