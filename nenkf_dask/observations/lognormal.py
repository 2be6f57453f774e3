"""Errors in proportion to the value: ``log y = log predicted + scale · z``. The prediction is the median.

A Kalman filter takes them too, by working with the logarithms. A prediction of 0 or less can give only 0.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.observations import gaussian
from nenkf_dask.observations.distributions import Distribution


def _logarithm(values: Array) -> Array:
    return np.log(np.maximum(values, 0.0))


def log_density(observed: Array, predicted: Array, scale: Array) -> Array:
    """The last term is the Jacobian, which makes it the density of y and not that of its logarithm."""
    return gaussian.log_density(np.log(observed), _logarithm(predicted), scale) - np.log(observed)


def cdf(observed: Array, predicted: Array, scale: Array) -> Array:
    return gaussian.cdf(np.log(observed), _logarithm(predicted), scale)


def draw(predicted: Array, rng: np.random.Generator, scale: Array) -> Array:
    return np.exp(gaussian.draw(_logarithm(predicted), rng, scale))


LOGNORMAL = Distribution(
    name="lognormal", log_density=log_density, cdf=cdf, draw=draw, has_scale=True, support="a number above 0"
)
