"""The kernel of ``nenkf_dask.noise.exact_sampling``.

Draws and ensembles have a row for each variable and a column for each member. The basis comes from the modified
Gram-Schmidt process, and spans what the singular vectors span in NumPy.
"""

import math
from typing import NamedTuple

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import fma, load, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded
from nenkf_dask.compiled.linalg import ROOT_MATRICES, combine, dot_rows, inverse_root, invert, multiply
from nenkf_dask.noise.exact_sampling import RANK_TOLERANCE


class ExactSampling(NamedTuple):
    """The memory of exact sampling. With random sampling, no array has any rows."""

    shifts: Array  # (filters, size, width): what each filter adds to every step's z in this cycle
    total: Array  # (size, width): the sum of the cycle's z
    draws: Array  # (size, width): u while it is made exact, and later one step's z with its shift
    basis: Array  # (1 + variables + size, width)
    squared_norms: Array  # (1, rows of the basis), before any projection
    matrices: Array  # (ROOT_MATRICES + 1, size, size)

    @classmethod
    def allocate(cls, variables: int, size: int, members: int, filters: int) -> "ExactSampling":
        width = padded(members)
        rows = 1 + variables + size if size else 0
        return cls(
            shifts=aligned_zeros(filters, size, width),
            total=aligned_zeros(size, width),
            draws=aligned_zeros(size, width),
            basis=aligned_zeros(rows, width),
            squared_norms=aligned_zeros(1, rows),
            matrices=aligned_zeros(ROOT_MATRICES + 1, size, padded(size)),
        )


@helper
def find_shift(shift: Array, work: ExactSampling, steps: int, known: Array, members: int) -> None:
    """Fill ``shift`` (size, width) from ``work.total``. The rows of ``known`` are the states and perhaps the noise."""
    size, width = shift.shape
    u = work.draws
    scale = 1.0 / math.sqrt(steps)
    combine(u, scale, work.total, 0.0, work.total, size, width)
    _project_off(u, known, members, work)
    _whiten(shift, u, members, work.matrices)
    combine(shift, scale, shift, -1.0 / steps, work.total, size, width)


@inlined
def _project_off(u: Array, known: Array, members: int, work: ExactSampling) -> None:
    """Remove from each row of u its part along the constant and along the rows of ``known``."""
    basis = work.basis
    rows = 1 + len(known)
    for i in range(rows):
        for j in range(members):
            basis[i, j] = known[i - 1, j] if i else 1.0
        work.squared_norms[0, i] = dot_rows(basis, i, basis, i)
    for i in range(rows):
        squared_norm = dot_rows(basis, i, basis, i)
        # A row that depends on the earlier ones fails this test, and so does one that has blown up.
        if squared_norm > RANK_TOLERANCE**2 * work.squared_norms[0, i]:
            _remove_direction(basis[i + 1 : rows], basis, i, squared_norm)
            _remove_direction(u, basis, i, squared_norm)


@inlined
def _remove_direction(vectors: Array, basis: Array, i: int, squared_norm: float) -> None:
    """Make each row of ``vectors`` orthogonal to ``basis[i]``."""
    for k in range(len(vectors)):
        coefficient = dot_rows(vectors, k, basis, i) / squared_norm
        for j in range(0, vectors.shape[1], LANES):
            store(vectors, k, j, fma(-coefficient, load(basis, i, j), load(vectors, k, j)))


@inlined
def _whiten(out: Array, u: Array, members: int, matrices: Array) -> None:
    """Set ``out = C^(-1/2) u``, where C is the sample covariance of u's rows."""
    size, width = u.shape
    covariance = matrices[ROOT_MATRICES]
    for i in range(size):
        for k in range(i + 1):
            covariance[i, k] = dot_rows(u, i, u, k) / (members - 1)
            covariance[k, i] = covariance[i, k]

    # inverse_root needs eigenvalues of at least 1. None of C's is below 1 / |C⁻¹|, in the Frobenius norm.
    inverse = matrices[0]
    combine(matrices[1], 1.0, covariance, 0.0, covariance, size, size)
    invert(inverse, matrices[1], size)
    squared_norm = 0.0
    for i in range(size):
        squared_norm += dot_rows(inverse, i, inverse, i)
    scale = math.sqrt(squared_norm)
    combine(covariance, scale, covariance, 0.0, covariance, size, size)
    root = matrices[inverse_root(covariance, size, matrices)]
    multiply(out, root, u, size, size, width, math.sqrt(scale))
