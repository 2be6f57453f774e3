"""Counts that scatter more than Poisson's: the mean m is the prediction, and the variance is ``m + m² / k``.

With the ``dispersion`` k and ``p = k / (k + m)``, the probability of the count y is

    Γ(y + k) / (Γ(k) y!) · pᵏ (1 - p)ʸ

A large k gives Poisson's distribution. As there, a prediction below 0 counts as 0.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import POSITIVE, Setting
from nenkf_dask.observations import poisson
from nenkf_dask.observations.distributions import Distribution


def log_density(observed: Array, predicted: Array, dispersion: float) -> Array:
    from scipy.special import betaln, xlogy  # It is slow to import.

    k = dispersion
    m = np.maximum(predicted, 0.0)
    log_coefficient = -betaln(k, observed + 1) - np.log(observed + k)  # In this form a large k loses no digits.
    return log_coefficient - k * np.log1p(m / k) + xlogy(observed, m / (k + m))


def cdf(observed: Array, predicted: Array, dispersion: float) -> Array:
    from scipy.special import betaincc

    m = np.maximum(predicted, 0.0)
    return betaincc(observed + 1, dispersion, m / (dispersion + m))


def draw(predicted: Array, rng: np.random.Generator, dispersion: float) -> Array:
    """It is a Poisson count whose mean has a gamma distribution."""
    return poisson.draw(predicted * rng.gamma(dispersion, 1 / dispersion, predicted.shape), rng)


NEGATIVE_BINOMIAL = Distribution(
    name="negative-binomial",
    log_density=log_density,
    cdf=cdf,
    draw=draw,
    support="a count",
    settings=(Setting("dispersion", POSITIVE),),
)
