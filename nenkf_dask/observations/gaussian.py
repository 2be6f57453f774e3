"""Gaussian errors: ``y = predicted + scale · z``, with a standard normal z.

The Kalman filters have these built in. This file serves the particle filter, and values at a detection limit.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.observations.distributions import Distribution


def log_density(observed: Array, predicted: Array, scale: Array) -> Array:
    z = (observed - predicted) / scale
    return -0.5 * z**2 - np.log(scale * np.sqrt(2 * np.pi))


def cdf(observed: Array, predicted: Array, scale: Array) -> Array:
    from scipy.special import ndtr  # It is slow to import.

    return ndtr((observed - predicted) / scale)


def draw(predicted: Array, rng: np.random.Generator, scale: Array) -> Array:
    return predicted + scale * rng.standard_normal(predicted.shape)


GAUSSIAN = Distribution(name="gaussian", log_density=log_density, cdf=cdf, draw=draw, has_scale=True)
