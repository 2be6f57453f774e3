"""A local analysis of a few variables by many members and observations, without forming any matrix.

In the notation of ``etkf.py``, a variable with the anomalies x (a row) needs only ``x A^(-1/2)`` and ``x A⁻¹``, where
``A = I + SᵀS``. The eigenvalues of A lie between 1 and ``1 + L``, with L the sum of the squares of S. On that interval
both functions have a Chebyshev series, whose terms follow from one another by a product with S and one with Sᵀ:

    v₀ = x        v₁ = x B        vₖ₊₁ = 2 vₖ B - vₖ₋₁        B = 2 SᵀS / L - I

The series is summed until its remainder is below rounding error, and agrees with the matrices to about 1e-12. It
grows long where the observations are much more precise than the forecast. Then ``etkf.py`` is the cheaper way.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.analysis.etkf import Workspace, transform, weigh_innovation
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import fma, load, splat, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded
from nenkf_dask.compiled.linalg import dot_rows

_SMALLEST_SPACE = 32  # With fewer members or observations, the matrices cost little.
_MOST_TERMS = 2000
_LOG_ROUNDING = math.log(1e-16)


class Series(NamedTuple):
    coefficients: Array  # (2, terms): those of A^(-1/2), and those of A⁻¹
    vectors: Array  # (4, 1, width)

    @classmethod
    def allocate(cls, members: int) -> "Series":
        return cls(np.zeros((2, _MOST_TERMS)), aligned_zeros(4, 1, padded(members)))


@inlined
def analyse_locally(
    out: Array, mean: Array, X: Array, S: Array, innovation: Array, count: int, work: Workspace, series: Series
) -> bool:
    """Set ``out = X T`` and ``mean += X w``, in the cheaper of the two ways. Return whether it worked.

    ``mean`` is (rows,). Only the first ``count`` rows of S and of ``innovation`` are used.
    """
    members = work.members
    if min(count, members) >= _SMALLEST_SPACE and _analyse_if_short(
        out, mean, X, S[:count], innovation, members, series
    ):
        return True
    return math.isfinite(weigh_innovation(S, innovation, count, work)) and transform(out, mean, X, S, count, work)


@helper
def _analyse_if_short(
    out: Array, mean: Array, X: Array, S: Array, innovation: Array, members: int, series: Series
) -> bool:
    """Make the analysis by the series, unless that would take longer than by the matrices. Returns whether it did."""
    bound = 1e-30  # L
    for i in range(len(S)):
        bound += dot_rows(S, i, S, i)
    root = math.sqrt(1.0 + bound)
    decay = bound / ((root + 1.0) * (root + 1.0))  # from one coefficient to the next
    terms = 2.0 + _LOG_ROUNDING / math.log(decay)
    # The matrices take as long as n / 4 terms to form, and their root as 3 n² / max(observations, members).
    n = min(len(S), members)
    break_even = n * (0.25 + 3.0 * n / max(len(S), members))
    if not (0.0 < terms < _MOST_TERMS and terms * len(mean) < break_even):
        return False
    _find_coefficients(series.coefficients, int(terms), bound)
    for row in range(len(mean)):
        shift = _sum_series(out[row : row + 1], X[row : row + 1], S, innovation, bound, int(terms), series)
        mean[row] += shift / math.sqrt(members - 1.0)
    return True


@inlined
def _find_coefficients(coefficients: Array, terms: int, bound: float) -> None:
    """Interpolate both functions at the Chebyshev points of the interval from 1 to ``1 + bound``."""
    for k in range(terms):
        coefficients[0, k] = 0.0
        coefficients[1, k] = 0.0
    for point in range(terms):
        z = math.cos(math.pi * (point + 0.5) / terms)
        inverse = 1.0 / (1.0 + 0.5 * bound * (1.0 + z))
        inverse_root = math.sqrt(inverse)
        before = z  # The polynomials of the degrees -1 and 0, at z
        polynomial = 1.0
        for k in range(terms):
            weight = (2.0 if k else 1.0) / terms * polynomial
            coefficients[0, k] += weight * inverse_root
            coefficients[1, k] += weight * inverse
            before, polynomial = polynomial, 2.0 * z * polynomial - before


@inlined
def _sum_series(out: Array, x: Array, S: Array, innovation: Array, bound: float, terms: int, series: Series) -> float:
    """Set ``out = x A^(-1/2)``, for rows (1, width), and return ``x A⁻¹ Sᵀ d``."""
    width = x.shape[1]
    coefficients = series.coefficients
    before = series.vectors[0]
    current = series.vectors[1]
    product = series.vectors[2]
    inverse = series.vectors[3]  # x A⁻¹
    for j in range(0, width, LANES):
        store(before, 0, j, splat(0.0))
        store(current, 0, j, load(x, 0, j))
        store(out, 0, j, coefficients[0, 0] * load(x, 0, j))
        store(inverse, 0, j, coefficients[1, 0] * load(x, 0, j))
    for k in range(1, terms):
        _times_gram(product, current, S)
        factor = 2.0 if k > 1 else 1.0
        for j in range(0, width, LANES):
            v = load(current, 0, j)
            following = factor * (2.0 / bound * load(product, 0, j) - v) - load(before, 0, j)
            store(before, 0, j, v)
            store(current, 0, j, following)
            store(out, 0, j, fma(coefficients[0, k], following, load(out, 0, j)))
            store(inverse, 0, j, fma(coefficients[1, k], following, load(inverse, 0, j)))
    shift = 0.0
    for i in range(len(S)):
        shift += dot_rows(inverse, 0, S, i) * innovation[i, 0]
    return shift


@inlined
def _times_gram(out: Array, v: Array, S: Array) -> None:
    """Set ``out = v SᵀS``, for rows (1, width). Each row of S is used twice while it is in the first cache."""
    width = v.shape[1]
    for j in range(0, width, LANES):
        store(out, 0, j, splat(0.0))
    for i in range(len(S)):
        overlap = dot_rows(v, 0, S, i)
        for j in range(0, width, LANES):
            store(out, 0, j, fma(overlap, load(S, i, j), load(out, 0, j)))
