"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen 1998).

Each member assimilates the observations plus an error of its own, ε ~ N(0, I), with the gain of the ensemble's
covariances. Without those errors, the new ensemble's spread would be too small.

    x ← x + K (y + ε - H x)            K = Xᵀ Y (Yᵀ Y + (N - 1) I)⁻¹

The rows of X and Y are the N members' anomalies, of the state and of the predicted observations. With the singular
value decomposition ``Y = U diag(s) Vᵀ``, the gain is ``K = Xᵀ U diag(s / (s² + N - 1)) Vᵀ``, and no large matrix is
inverted.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import Filter, mean_and_anomalies


def analyse(ensemble: Array, predicted: Array, observed: Array, rng: np.random.Generator) -> Array:
    """Return the new ensemble (members, size), from ``predicted`` (members, observations) and ``observed``."""
    N = len(ensemble)
    _, X = mean_and_anomalies(ensemble)
    _, Y = mean_and_anomalies(predicted)
    _, errors = mean_and_anomalies(rng.standard_normal(predicted.shape))  # Centred, they leave the mean alone.
    innovations = observed + errors - predicted

    U, s, Vt = np.linalg.svd(Y, full_matrices=False)
    return ensemble + (innovations @ Vt.T * (s / (s**2 + N - 1))) @ (U.T @ X)


ENKF = Filter(name="enkf", analyse=analyse)
