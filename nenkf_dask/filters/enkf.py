"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen 1998).

Each member assimilates the observations plus an error of its own, ε ~ N(0, I), with the gain of the ensemble's
covariances. Without those errors, the new ensemble's spread would be too small.

    x ← x + K (y + ε - H x)            K = Xᵀ Y (Yᵀ Y + (N - 1) I)⁻¹

The rows of X and Y are the N members' anomalies, of the state and of the predicted observations. With fewer members
than observations, the same gain comes from a smaller system: ``K = Xᵀ (Y Yᵀ + (N - 1) I)⁻¹ Y``.

Both systems square Y, and so lose digits where the observations are far more precise than the forecast. There the
slower singular value decomposition ``Y = U diag(s) Vᵀ`` gives ``K = Xᵀ U diag(s / (s² + N - 1)) Vᵀ``.

With localization, each patch has a gain of its own, and all of them use the same ε.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import Filter, as_row, mean_and_anomalies
from nenkf_dask.filters.localization import Localization, analyse_each_patch

_LARGEST_CONDITION = 1e5  # A system with this condition number keeps 11 of the 16 digits.


def analyse(
    ensemble: Array,
    predicted: Array,
    observed: Array,
    rng: np.random.Generator,
    localization: Localization | None = None,
) -> Array:
    """Return the new ensemble (members, size), from ``predicted`` (members, observations) and ``observed``."""
    _, errors = mean_and_anomalies(rng.standard_normal(predicted.shape))  # Centred, they leave the mean alone.
    if localization is None or localization.half_width == np.inf:  # One gain serves all the patches.
        return update(ensemble, predicted, observed, errors)
    return analyse_each_patch(update, ensemble, predicted, observed, localization, False, stacked=True, errors=errors)


def update(ensemble: Array, predicted: Array, observed: Array, errors: Array) -> Array:
    """Return the new ensemble (..., members, size), given the ``errors`` ε (..., members, observations)."""
    _, X = mean_and_anomalies(ensemble)
    _, Y = mean_and_anomalies(predicted)
    innovations = as_row(observed) + errors - predicted
    return ensemble + increments(X, Y, innovations)


def increments(X: Array, Y: Array, innovations: Array) -> Array:
    """Apply the gain to each member's innovation (..., members, observations), and return (..., members, size)."""
    N, count = Y.shape[-2:]
    gram = Y.mT @ Y if count <= N else Y @ Y.mT
    if np.linalg.trace(gram).max() > _LARGEST_CONDITION * (N - 1):
        U, s, Vt = np.linalg.svd(Y, full_matrices=False)
        return (innovations @ Vt.mT * as_row(s / (s**2 + N - 1))) @ (U.mT @ X)
    system = gram + (N - 1) * np.eye(min(N, count))
    if count <= N:
        return innovations @ np.linalg.solve(system, Y.mT @ X)
    return innovations @ Y.mT @ np.linalg.solve(system, X)


ENKF = Filter(name="enkf", analyse=analyse, uses_patches=True, plain=True)
