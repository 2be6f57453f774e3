"""The kernel of ``nenkf_dask.noise.between_fields``.

The root of C comes from Jacobi's eigenvalue method (Golub and Van Loan, *Matrix Computations*, chapter 8), which
suits a small matrix, and one that is singular too.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper
from nenkf_dask.compiled.lanes import fma, load, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros

_MOST_SWEEPS = 50  # The convergence is quadratic, and takes about ten.
_NEGLIGIBLE = 1e-18  # as an entry off the diagonal


class Mixing(NamedTuple):
    """The memory in which draws are mixed across the fields. Without correlations it has 0 fields."""

    roots: Array  # (filters, fields, fields): each filter's C^(1/2)
    matrices: Array  # (2, fields, fields): C on its way to a diagonal, and its eigenvectors
    draws: Array  # (size, width): one step's z after the mixing

    @classmethod
    def allocate(cls, fields: int, size: int, width: int, filters: int) -> "Mixing":
        return cls(
            roots=np.zeros((filters, fields, fields)),
            matrices=np.zeros((2, fields, fields)),
            draws=aligned_zeros(size if fields else 0, width),
        )


@helper
def correlation_root(root: Array, correlations: Array, matrices: Array) -> None:
    """Fill ``root`` (fields, fields) as ``noise.dense.symmetric_root`` does, from the entries above C's diagonal."""
    fields = len(root)
    C = matrices[0]
    V = matrices[1]
    pair = 0
    for i in range(fields):
        C[i, i] = 1.0
        V[i, i] = 1.0
        for k in range(i + 1, fields):
            C[i, k] = C[k, i] = correlations[pair]
            V[i, k] = V[k, i] = 0.0
            pair += 1
    _diagonalize(C, V)
    for i in range(fields):
        squared_norm = 0.0
        for k in range(fields):
            entry = 0.0
            for m in range(fields):
                entry += V[i, m] * math.sqrt(max(C[m, m], 0.0)) * V[k, m]
            root[i, k] = entry
            squared_norm += entry * entry
        for k in range(fields):
            root[i, k] /= math.sqrt(squared_norm)


@helper
def _diagonalize(C: Array, V: Array) -> None:
    """Rotate a symmetric C until it holds its eigenvalues on the diagonal. V, which begins as I, gets the vectors."""
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for p in range(len(C)):
            for q in range(p + 1, len(C)):
                if abs(C[p, q]) > _NEGLIGIBLE:
                    is_diagonal = False
                    _rotate(C, V, p, q)
        if is_diagonal:
            return


@helper
def _rotate(C: Array, V: Array, p: int, q: int) -> None:
    """Set ``C ← Jᵀ C J`` and ``V ← V J``, with the rotation J that makes ``C[p, q]`` zero."""
    tau = (C[q, q] - C[p, p]) / (2 * C[p, q])
    tangent = (1.0 if tau >= 0 else -1.0) / (abs(tau) + math.sqrt(1 + tau * tau))
    c = 1 / math.sqrt(1 + tangent * tangent)
    s = tangent * c
    _rotate_columns(C, p, q, c, s)
    _rotate_columns(V, p, q, c, s)
    for k in range(len(C)):  # The same for the rows of C.
        old = C[p, k]
        C[p, k] = c * old - s * C[q, k]
        C[q, k] = s * old + c * C[q, k]
    C[p, q] = 0.0
    C[q, p] = 0.0


@helper
def _rotate_columns(A: Array, p: int, q: int, c: float, s: float) -> None:
    """Set ``A ← A J``, where J turns the columns p and q by the angle with the cosine c and the sine s."""
    for k in range(len(A)):
        old = A[k, p]
        A[k, p] = c * old - s * A[k, q]
        A[k, q] = s * old + c * A[k, q]


@helper
def mix(out: Array, root: Array, draws: Array) -> None:
    """Set ``out = (C^(1/2) ⊗ I) z`` for ``out`` (size, width). z is ``draws[:size]``."""
    size, width = out.shape
    fields = len(root)
    cells = size // fields
    for field in range(fields):
        for cell in range(cells):
            for j in range(0, width, LANES):
                mixed = root[field, 0] * load(draws, cell, j)
                for other in range(1, fields):
                    mixed = fma(root[field, other], load(draws, other * cells + cell, j), mixed)
                store(out, field * cells + cell, j, mixed)
