"""Importance sampling from Student t proposals: draws, densities, weights, and what is computed from weights.

Points z are rows of an array (points, parameters). Weights are passed as logarithms until they are normalized.
"""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord

DEGREES_OF_FREEDOM = 8  # The tails are heavier than the prior's, so no weight can grow without bound.


@dataclass(frozen=True)
class Proposal(ArrayRecord):
    """A multivariate Student t distribution. With a leading axis, the record holds several."""

    centre: Array  # (parameters,)
    root: Array  # (parameters, parameters): the Cholesky factor of its scale matrix

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw points (count, parameters)."""
        normal = rng.standard_normal((count, len(self.centre)))
        shrinking = np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)) / DEGREES_OF_FREEDOM)
        return self.centre + (normal / shrinking) @ self.root.T

    def log_density(self, z: Array) -> Array:
        nu = DEGREES_OF_FREEDOM
        d = len(self.centre)
        whitened = np.linalg.solve(self.root, (z - self.centre).T)
        squared_distance = np.sum(whitened**2, axis=0)
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        return constant - np.log(np.diag(self.root)).sum() - (nu + d) / 2 * np.log1p(squared_distance / nu)


def log_mixture_density(proposals: Proposal, z: Array) -> Array:
    """The mixture gives each of the proposals an equal share."""
    count = len(proposals.centre)
    densities = [proposals[i].log_density(z) for i in range(count)]
    return np.logaddexp.reduce(densities, axis=0) - math.log(count)


def log_standard_normal_density(z: Array) -> Array:
    return -0.5 * np.sum(z**2 + math.log(2 * math.pi), axis=1)


def normalized(log_weights: Array) -> Array:
    """Turn logarithms into weights that add up to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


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
