"""The kernel of ``nenkf_dask.noise.exact_sampling``.

Draws and ensembles have a row for each variable and a column for each member. The basis comes from the modified
Gram-Schmidt process, and spans what the singular vectors span in NumPy.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import fma, load, splat, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded
from nenkf_dask.compiled.linalg import ROOT_MATRICES, combine, dot_rows, inverse_root, invert, multiply, transpose
from nenkf_dask.noise.exact_sampling import RANK_TOLERANCE


class ExactSampling(NamedTuple):
    """The memory of exact sampling. With random sampling its size is 0."""

    shifts: Array  # (filters, size, width): what each filter adds to every step's z in this cycle
    total: Array  # (size, width): the sum of the cycle's z
    draws: Array  # (size, width): u while it is made exact, and later one step's z with its shift
    mask: Array  # (1, width): 1 for a member, and 0 for a spare column
    basis: Array  # (1 + variables + size, width)
    transposed: Array  # (members, rows of the basis)
    squared_norms: Array  # of the rows of the basis, before any projection
    coefficients: Array  # (size, rows of the basis): u's along them
    matrices: Array  # (ROOT_MATRICES + 1, size, size)

    @classmethod
    def allocate(cls, variables: int, size: int, members: int, filters: int) -> "ExactSampling":
        width = padded(members)
        rows = 1 + variables + size if size else 0
        mask = aligned_zeros(1, width)
        mask[0, :members] = 1
        return cls(
            shifts=aligned_zeros(filters, size, width),
            total=aligned_zeros(size, width),
            draws=aligned_zeros(size, width),
            mask=mask,
            basis=aligned_zeros(rows, width),
            transposed=aligned_zeros(members, padded(rows)),
            squared_norms=np.zeros(rows),
            coefficients=aligned_zeros(size, padded(rows)),
            matrices=aligned_zeros(ROOT_MATRICES + 1, size, padded(size)),
        )


@helper
def find_shift(shift: Array, work: ExactSampling, steps: int, known: Array, members: int) -> None:
    """Fill ``shift`` (size, width) from ``work.total``. The rows of ``known`` are the states and perhaps the noise."""
    size, width = shift.shape
    rows = 1 + len(known)
    scale = 1.0 / math.sqrt(steps)
    _find_basis(work, known)

    # This sets u = (total - total Qᵀ Q) / √steps, where the rows of Q are the basis.
    u = work.draws
    transpose(work.transposed, work.basis, rows, members)
    multiply(work.coefficients, work.total, work.transposed, size, members, rows, 1.0)
    multiply(u, work.coefficients, work.basis, size, rows, width, 1.0)
    combine(u, scale, work.total, -scale, u, size, width)

    _whiten(shift, u, members, work.matrices)
    combine(shift, scale, shift, -1.0 / steps, work.total, size, width)


@inlined
def _find_basis(work: ExactSampling, known: Array) -> None:
    """Span the constant and the rows of ``known`` with orthonormal rows. One that adds no direction becomes 0."""
    basis = work.basis
    rows = 1 + len(known)
    width = basis.shape[1]
    for i in range(rows):
        for j in range(0, width, LANES):
            mask = load(work.mask, 0, j)
            store(basis, i, j, mask * load(known, i - 1, j) if i else mask)
        work.squared_norms[i] = dot_rows(basis, i, basis, i)
    for i in range(rows):
        squared_norm = dot_rows(basis, i, basis, i)
        # A row that depends on the earlier ones fails this test, and so does one that has blown up.
        is_new = squared_norm > RANK_TOLERANCE**2 * work.squared_norms[i]
        scale = 1.0 / math.sqrt(squared_norm)
        for j in range(0, width, LANES):
            store(basis, i, j, scale * load(basis, i, j) if is_new else splat(0.0))
        for k in range(i + 1, rows):
            coefficient = dot_rows(basis, k, basis, i)
            for j in range(0, width, LANES):
                store(basis, k, j, fma(-coefficient, load(basis, i, j), load(basis, k, j)))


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
