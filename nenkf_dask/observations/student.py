"""Errors with heavy tails: ``y = predicted + scale · t``, where t has Student's distribution.

With few ``degrees`` of freedom an outlier costs little, and so hardly moves the state. With many it is Gaussian.
"""

import math

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import POSITIVE, Setting
from nenkf_dask.observations.distributions import Distribution


def log_density(observed: Array, predicted: Array, scale: Array, degrees: float) -> Array:
    from scipy.special import betaln  # It is slow to import.

    t = (observed - predicted) / scale
    log_normalizer = betaln(degrees / 2, 0.5) + math.log(degrees) / 2 + np.log(scale)
    return -(degrees + 1) / 2 * np.log1p(t**2 / degrees) - log_normalizer


def cdf(observed: Array, predicted: Array, scale: Array, degrees: float) -> Array:
    from scipy.special import stdtr

    return stdtr(degrees, (observed - predicted) / scale)


def draw(predicted: Array, rng: np.random.Generator, scale: Array, degrees: float) -> Array:
    return predicted + scale * rng.standard_t(degrees, predicted.shape)


STUDENT = Distribution(
    name="student",
    log_density=log_density,
    cdf=cdf,
    draw=draw,
    has_scale=True,
    settings=(Setting("degrees", POSITIVE),),
)
