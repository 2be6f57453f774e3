"""Counts of independent events: ``P(y) = mʸ exp(-m) / y!``, where the mean m is the prediction.

A prediction below 0 counts as 0, since the noise of a model can take a small number of cases a little below that.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.observations.distributions import Distribution


def log_density(observed: Array, predicted: Array) -> Array:
    from scipy.special import gammaln, xlogy  # It is slow to import.

    m = np.maximum(predicted, 0.0)
    return xlogy(observed, m) - m - gammaln(observed + 1)


def cdf(observed: Array, predicted: Array) -> Array:
    from scipy.special import pdtr

    return pdtr(observed, np.maximum(predicted, 0.0))


def draw(predicted: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(np.maximum(predicted, 0.0)).astype(float)


POISSON = Distribution(name="poisson", log_density=log_density, cdf=cdf, draw=draw, support="a count")
