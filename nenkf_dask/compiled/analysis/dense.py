"""The ETKF of a large problem, on BLAS and LAPACK. The compiled cycle calls back into Python for it.

S, d, X, A, T and w are those of ``etkf.py``, and the members are columns. Here the functions of A come from its
eigendecomposition, in the smaller of the two spaces.
"""

import ctypes
import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from nenkf_dask.arrays import Array

# From so many multiplications in forming A, BLAS is faster than the kernels' own products.
_LARGE = 2 * 10**7


def is_large(observations: int, members: int) -> bool:
    return observations * members * min(observations, members) >= _LARGE


def _system(S: Array, d: Array) -> tuple[Array, Array]:
    """Return A and the right-hand side that goes with it: ``I + SᵀS`` and ``Sᵀ d``, or ``I + S Sᵀ`` and d."""
    observations, members = S.shape
    A = S.T @ S if observations >= members else S @ S.T
    if not math.isfinite(A.trace()):
        raise np.linalg.LinAlgError
    A[np.diag_indices_from(A)] += 1.0
    return A, d @ S if observations >= members else d


def _misfit(S: Array, d: Array, log_determinant: float, right_side: Array, solution: Array) -> float:
    """Return ``log det(I + S Sᵀ) + dᵀ (I + S Sᵀ)⁻¹ d``. In the space of the members it takes the Woodbury identity."""
    observations, members = S.shape
    if observations >= members:
        return float(log_determinant + d @ d - right_side @ solution)
    return float(log_determinant + right_side @ solution)


def weigh_innovation(S: Array, d: Array) -> float:
    """Return the misfit alone, from S (observations, members) and d (observations,)."""
    A, right_side = _system(S, d)
    factor = cho_factor(A.T, overwrite_a=True, check_finite=False)
    solution = cho_solve(factor, right_side, check_finite=False)
    return _misfit(S, d, 2 * np.log(factor[0].diagonal()).sum(), right_side, solution)


def transform(out: Array, mean: Array, X: Array, S: Array, d: Array) -> float:
    """Set ``out = X T`` and ``mean += X w``, for X (rows, members), and return the misfit."""
    observations, members = S.shape
    A, right_side = _system(S, d)
    eigenvalues, V = np.linalg.eigh(A)
    solution = V @ (right_side @ V / eigenvalues)
    # A symmetric matrix is written as B Bᵀ, since BLAS takes half as long for such a product.
    if observations >= members:
        weights = solution
        B = V * eigenvalues**-0.25
        np.matmul(X, B @ B.T, out=out)
    else:
        weights = solution @ S
        B = V * (eigenvalues + np.sqrt(eigenvalues)) ** -0.5  # T = I - Sᵀ B Bᵀ S
        np.matmul(X @ S.T @ (B @ B.T), S, out=out)
        np.subtract(X, out, out=out)
    mean += X @ weights / math.sqrt(members - 1)
    return _misfit(S, d, np.log(eigenvalues).sum(), right_side, solution)


class DenseAnalysis:
    """A C function without arguments, at ``address``, that works on a kernel's arrays and returns the misfit.

    The arrays are views without the spare columns. If they are ``localized``, the kernel transforms them itself.
    """

    def __init__(self, out: Array, mean: Array, X: Array, S: Array, d: Array, localized: bool) -> None:
        self.error: BaseException | None = None  # Nothing may be raised through a C caller, so it waits here.

        def analyse() -> float:
            try:
                with np.errstate(all="ignore"):
                    return weigh_innovation(S, d.copy()) if localized else transform(out, mean, X, S, d.copy())
            except np.linalg.LinAlgError:  # The ensemble has blown up.
                return math.nan
            except BaseException as error:
                self.error = error
                return math.nan

        self._function = ctypes.CFUNCTYPE(ctypes.c_double)(analyse)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0
