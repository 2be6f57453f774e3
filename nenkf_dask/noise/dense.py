"""Correlation matrices that are held whole."""

import numpy as np

from nenkf_dask.arrays import Array


def symmetric_root(correlation: Array) -> Array:
    """Return the symmetric root of a correlation matrix, which is continuous in its entries.

    Negative eigenvalues count as 0. The rows are then scaled, so that the variances are still 1.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
