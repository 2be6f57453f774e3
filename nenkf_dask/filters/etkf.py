"""The ensemble transform Kalman filter with the symmetric square root (Hunt, Kostelich and Szunyogh 2007).

With N members, observed anomalies Y and the innovation y - ȳ, let

    S = R^(-1/2) Y / sqrt(N - 1)        d = R^(-1/2) (y - ȳ)

The members become ``mean + X (w 1ᵀ + T)``, with ``T = (I + SᵀS)^(-1/2)`` and ``w = T² Sᵀ d / sqrt(N - 1)``. The work
is done in the smaller of the two spaces. With fewer observations than members and ``A = I + S Sᵀ``, exactly

    T = I - Sᵀ (A + A^(1/2))⁻¹ S        w = Sᵀ A⁻¹ d / sqrt(N - 1)
"""

import math
from typing import NamedTuple

from nenkf_dask.kernels.arrays import LANES, Array, aligned_zeros, padded
from nenkf_dask.kernels.jit import part
from nenkf_dask.kernels.lanes import fma, load, store
from nenkf_dask.kernels.linalg import add_to_diagonal, combine, factorize, multiply, solve, symmetric_roots, transpose


class Workspace(NamedTuple):
    """Memory for one analysis. ``n`` is the smaller of the numbers of members and observations."""

    members: int
    square: Array  # (6, n, n): A, its factors, and four for its roots
    transposed: Array  # (members, n): Sᵀ
    solution: Array  # (n, LANES): A⁻¹ d or A⁻¹ Sᵀ d, in the first column
    weights: Array  # (n, width)
    projected: Array  # (rows, n): X Sᵀ

    @classmethod
    def allocate(cls, members: int, observations: int, rows: int) -> "Workspace":
        """Make room to update up to ``rows`` variables at once."""
        n = min(members, observations)
        shapes = (6, n, padded(n)), (members, padded(n)), (n, LANES), (n, padded(members)), (rows, padded(n))
        return cls(members, *(aligned_zeros(*shape) for shape in shapes))


@part
def weigh_innovation(scaled: Array, innovation: Array, count: int, work: Workspace) -> float:
    """Build A and solve for the mean's weights, from ``count`` rows of S (``scaled``) and d (a first column).

    Returns ``log det(I + S Sᵀ) + dᵀ (I + S Sᵀ)⁻¹ d``, which is not finite if the ensemble has blown up.
    """
    members, matrix, factor, solution = work.members, work.square[0], work.square[1], work.solution
    n = min(count, members)
    if count < members:
        transpose(work.transposed, scaled, count, members)
        multiply(matrix, scaled, work.transposed, n, members, n, 1.0)
        combine(solution, 1.0, innovation, 0.0, innovation, n, innovation.shape[1])
    else:
        multiply(matrix, scaled.T, scaled, n, count, n, 1.0)
        multiply(solution, scaled.T, innovation, n, count, innovation.shape[1], 1.0)
    add_to_diagonal(matrix, 1.0, n)
    log_determinant = factorize(factor, matrix, n)
    for i in range(n):
        work.weights[i, 0] = solution[i, 0]
    solve(factor, solution, n, solution.shape[1])
    explained = 0.0
    for i in range(n):
        explained += work.weights[i, 0] * solution[i, 0]
    if count < members:
        return log_determinant + explained
    squares = 0.0
    for i in range(count):
        squares += innovation[i, 0] * innovation[i, 0]
    return log_determinant + squares - explained


@part
def transform(out: Array, anomalies: Array, rows: int, scaled: Array, count: int, work: Workspace) -> bool:
    """``out = X (w 1ᵀ + T)`` for ``rows`` rows of anomalies X, after :func:`weigh_innovation`. False if it fails."""
    members, matrix, factor, weights = work.members, work.square[0], work.square[1], work.weights
    n, width, scale = min(count, members), anomalies.shape[1], 1.0 / math.sqrt(members - 1.0)
    roots = work.square[2:]
    root, inverse_root = symmetric_roots(matrix, n, roots)
    if count >= members:
        for i in range(n):
            for j in range(0, width, LANES):
                store(weights, i, j, fma(scale, work.solution[i, 0], load(roots[inverse_root], i, j)))
        multiply(out, anomalies, weights, rows, members, width, 1.0)
        return True
    combine(factor, 1.0, matrix, 1.0, roots[root], n, n)
    if math.isnan(factorize(factor, factor, n)):
        return False
    combine(weights, -1.0, scaled, 0.0, scaled, n, width)
    solve(factor, weights, n, width)
    for i in range(n):
        for j in range(0, width, LANES):
            store(weights, i, j, fma(scale, work.solution[i, 0], load(weights, i, j)))
    multiply(work.projected, anomalies, work.transposed, rows, members, n, 1.0)
    multiply(out, work.projected, weights, rows, n, width, 1.0)
    combine(out, 1.0, out, 1.0, anomalies, rows, width)
    return True
