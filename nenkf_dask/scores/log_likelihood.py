"""The log-likelihood of the observations: the sum of each innovation's Gaussian log-density under the forecast.

With m observations, the innovation d and its covariance ``S = H P Hᵀ + R``, a cycle's term is

    -½ (dᵀ S⁻¹ d + log det S + m log 2π)

After whitening by R, ``S = I + Yᵀ Y``, where the rows of Y are the predicted anomalies over sqrt(N - 1). Its
eigenvalues are ``1 + s²`` along the right singular vectors of Y and 1 elsewhere, so S is never formed.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import DataMargin
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.observations.rejection import log_density_at_limit
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput, as_totalled


def log_density(predicted: Array, observed: Array, errors: ObservationErrors) -> float:
    """``observed`` is (observations,), and its forecast ``predicted`` is (members, observations)."""
    mean = predicted.mean(axis=0)
    d = errors.whiten(observed - mean)
    Y = errors.whiten(predicted - mean) / np.sqrt(len(predicted) - 1)
    return gaussian_log_density(d, Y, errors)


def gaussian_log_density(d: Array, Y: Array, errors: ObservationErrors) -> float:
    """The whitened innovation d (observations,) has the covariance ``I + Yᵀ Y``, for Y (rows, observations)."""
    _, s, Vt = np.linalg.svd(Y, full_matrices=False)
    along = Vt @ d
    across = d - along @ Vt
    distance = np.sum(along**2 / (1 + s**2)) + across @ across
    log_determinant = np.log1p(s**2).sum() + errors.log_determinant()
    return -0.5 * (distance + log_determinant + len(d) * np.log(2 * np.pi))


def terms(cycles: Cycles) -> Array:
    densities = np.where(cycles.rejected, log_density_at_limit(cycles.variances, cycles.reject), 0.0).sum(axis=1)
    own = np.broadcast_to(cycles.own_log_likelihood, densities.shape)
    for k, observed in enumerate(cycles.observations):
        used = ~np.isnan(observed) & ~cycles.rejected[k]
        if not np.isnan(own[k]):
            densities[k] += own[k]
        elif used.any():
            densities[k] += log_density(cycles.predicted[k][:, used], observed[used], cycles.errors.at(k).of(used))
    if cycles.is_logarithmic:  # The Jacobian makes it the density of what was measured.
        densities -= np.nansum(cycles.observations, axis=1)
    return densities


def likelihood_ratio_margin(tuned: int) -> float:
    """The 95% likelihood-ratio region of so many settings reaches this far below the peak: half a quantile of χ²."""
    from scipy.special import chdtri  # Only a summary needs it, and it is slow to import.

    return float(chdtri(max(tuned, 1), 0.05)) / 2


LOG_LIKELIHOOD = Score(
    name="log_likelihood",
    terms=terms,
    outputs=(
        ScoreOutput(
            "log_likelihood",
            "log-likelihood of the innovations",
            better="higher",
            margin=DataMargin(likelihood_ratio_margin, "log_likelihood_error"),
            label="log-likelihood",
            is_sum=True,
            value=as_totalled,
        ),
    ),
    always=True,
)
