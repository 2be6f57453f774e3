"""Correlation matrices that are held whole."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Interval

CORRELATION = Interval(-1.0, 1.0, closed_below=True, closed_above=True)


def pairs(size: int) -> int:
    """Count the entries above the diagonal of a matrix (size, size)."""
    return size * (size - 1) // 2


def correlation_matrix(size: int, correlations: Array) -> Array:
    """Return the matrix (size, size) that has ``correlations`` (pairs,) above its diagonal, row by row."""
    above_diagonal = np.zeros((size, size))
    above_diagonal[np.triu_indices(size, 1)] = correlations
    return np.eye(size) + above_diagonal + above_diagonal.T


def contradiction(size: int, correlations: Array) -> str:
    """Three variables cannot have just any correlations: if two follow a third closely, they follow each other."""
    if np.linalg.eigvalsh(correlation_matrix(size, correlations))[0] < -1e-12:
        return "correlations contradict each other: no correlation matrix has them all. Bring them nearer to 0."
    return ""


def symmetric_root(correlation: Array) -> Array:
    """Return the symmetric root of a correlation matrix, which is continuous in its entries.

    Negative eigenvalues count as 0. The rows are then scaled, so that the variances are still 1.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
