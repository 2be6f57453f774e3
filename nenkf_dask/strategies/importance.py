"""The weights of importance sampling, and what is computed from them.

Points z are rows of an array (points, parameters). Weights are passed as logarithms until they are normalized.
"""

import math

import numpy as np

from nenkf_dask.arrays import Array


def log_standard_normal_density(z: Array) -> Array:
    return -0.5 * np.sum(z**2 + math.log(2 * math.pi), axis=1)


def normalized(log_weights: Array) -> Array:
    """Turn logarithms into weights that add up to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def clipped(log_weights: Array, count: int) -> Array:
    """Lower the ``count`` largest weights to the least of them, so that no few draws can dominate."""
    rank = min(count, len(log_weights))
    return np.minimum(log_weights, np.partition(log_weights, -rank)[-rank])


def effective_sample_size(weights: Array) -> float:
    """Count the independent draws that would give a mean as precisely as these normalized weights do."""
    return float(1 / np.sum(weights**2))


def mean_and_covariance(values: Array, weights: Array) -> tuple[Array, Array]:
    """``values`` is (points, parameters), and the weights add up to 1."""
    mean = weights @ values
    anomalies = values - mean
    return mean, (weights * anomalies.T) @ anomalies


def resample(weights: Array, rng: np.random.Generator, count: int) -> Array:
    """Choose the indices of ``count`` equally weighted draws by systematic resampling, and shuffle them."""
    positions = (rng.random() + np.arange(count)) / count
    cumulative = np.cumsum(weights)
    indices = np.searchsorted(cumulative, positions * cumulative[-1])
    return rng.permutation(indices)
