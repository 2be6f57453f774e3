"""Leave out an observation that lies too many predicted standard deviations from the forecast."""

import numpy as np

from nenkf_dask.arrays import Array


def is_rejected(innovations: Array, variances: Array, limit: float) -> Array:
    """``variances`` is the diagonal of ``H P Hᵀ + R``. A missing observation, whose innovation is NaN, passes."""
    return abs(innovations) > limit * np.sqrt(variances)


def log_density_at_limit(variances: Array, limit: float) -> Array:
    """Say what a rejected observation adds to the log-likelihood: as much as one that lay just at the limit.

    If it added nothing, a filter that is sure of itself and rejects everything would score best.
    """
    return -0.5 * (limit**2 + np.log(2 * np.pi * variances))
