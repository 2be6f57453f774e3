"""Covariances on a ring that depend on distance alone.

Such a Σ is circulant: the Fourier modes are its eigenvectors, and the transform of its first row holds its eigenvalues.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.grid import Grid, ring
from nenkf_dask.space.interface import Space


def space_fault(space: Space) -> str:
    """Say why a circulant structure does not suit a space, or nothing."""
    if isinstance(space, Grid) and space == ring(space.size):
        return ""
    return 'is for one field on a ring with a spacing of 1. In another [space], choose "gaussian"'


def eigenvalues(first_row: Array) -> Array:
    """The matrix is symmetric and circulant, with ``first_row`` (size,). The modes run from 0 to size / 2."""
    return np.fft.rfft(first_row).real


def is_covariance(first_row: Array) -> bool:
    values = eigenvalues(first_row)
    return bool(values.min() >= -1e-12 * abs(values).max())


def multiply_by_root(draws: Array, first_row: Array) -> Array:
    """Apply the symmetric root of that matrix to each row of ``draws`` (rows, size).

    Negative eigenvalues count as 0, since an estimate can stray to settings that no covariance matrix has. The
    result then has another covariance than ``first_row``, so a structure should declare a ``fault`` for such settings.
    """
    root = np.sqrt(np.maximum(eigenvalues(first_row), 0))
    return np.fft.irfft(root * np.fft.rfft(draws), n=len(first_row))
