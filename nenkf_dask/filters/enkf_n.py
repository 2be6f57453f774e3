"""The finite-size ensemble Kalman filter, EnKF-N (Bocquet 2011; Bocquet, Raanes and Hannart 2015).

It admits that N members give only an estimate of the forecast's mean and covariance, and so needs no tuned inflation.
In the notation of :mod:`nenkf_dask.filters.etkf`, the ETKF's weights minimize ``½ |d - Yᵀw|² + ½ (N - 1) |w|²``. The
EnKF-N puts ``½ N log(ε + |w|²)``, with ``ε = 1 + 1 / N``, in place of the second term. At its minimum

    w = (ζ I + Y Yᵀ)⁻¹ Y d            ζ = N / (ε + |w|²)

That is the ETKF of a forecast whose anomalies are inflated by ``sqrt((N - 1) / ζ)``.

With observations that say nothing, w is 0, and the forecast would still be inflated a little in every cycle. A factor
m undoes that, ``ζ = m N / (ε / m + |w|²)``, and fades to 1 as the observations say more. Its form is that of
DAPPER 1.8, which adapts it from the 2015 paper.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters import etkf
from nenkf_dask.filters.interface import Filter, as_row, mean_and_anomalies

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-10


def analyse(ensemble: Array, predicted: Array, observed: Array) -> Array:
    """Return the new ensemble (..., members, size), from ``predicted`` (..., members, observations)."""
    mean, X = mean_and_anomalies(ensemble)
    predicted_mean, Y = mean_and_anomalies(predicted)
    inflation = implied_inflation(Y, observed - predicted_mean)[..., None, None]
    return etkf.analyse(as_row(mean) + inflation * X, as_row(predicted_mean) + inflation * Y, observed)


def implied_inflation(Y: Array, innovation: Array) -> Array:
    """Return ``sqrt((N - 1) / ζ)`` (...), from Y (..., members, observations) and the innovation."""
    N = Y.shape[-2]
    _, s, Vt = np.linalg.svd(Y, full_matrices=False)
    projected = s * np.vecdot(Vt, as_row(innovation))  # Y d, in the basis of Y's singular vectors
    epsilon = 1 + 1 / N
    variance_left = 1 - np.sum(s**2 / (s**2 + N - 1), axis=-1) / N  # by an ETKF, as a share of the forecast's
    m = (epsilon * (N - 1) / N) ** (variance_left / 2)

    # ζ rises as |w| falls and |w| falls as ζ rises, so the iteration moves steadily to the minimum nearest the ETKF's.
    zeta = np.full(np.shape(m), N - 1.0)
    has_converged = np.zeros(np.shape(m), bool)
    for _ in range(_MOST_ITERATIONS):
        previous = zeta
        w = projected / (zeta[..., None] + s**2)
        zeta = np.where(has_converged, previous, m * N / (epsilon / m + np.vecdot(w, w)))
        has_converged = abs(zeta - previous) < _TOLERANCE * previous
        if has_converged.all():
            break
    return np.sqrt((N - 1) / zeta)


ENKF_N = Filter(name="enkf-n", analyse=analyse, stacked=True)
