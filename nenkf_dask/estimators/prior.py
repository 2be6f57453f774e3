"""Independent normal or log-normal priors with bounds.

An estimator works on the logarithm of a log-normal parameter, so that every prior is normal to it. Those are the
prior's *coordinates*, as opposed to the parameters' *natural* units.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nenkf_dask.arrays import Array

_LARGEST_LOGARITHM = 700.0  # of a finite number


@dataclass(frozen=True)
class Prior:
    """Each array is (parameters,). The first four are in the prior's coordinates."""

    mean: Array
    std: Array
    lower: Array
    upper: Array
    logarithmic: Array  # whether the parameter is log-normal
    natural_lower: Array
    natural_upper: Array

    @classmethod
    def from_moments(cls, mean: Array, std: Array, lower: Array, upper: Array, logarithmic: Array) -> "Prior":
        """The mean, the standard deviation and the bounds are in natural units."""
        prior = cls(mean.copy(), std.copy(), lower.copy(), upper.copy(), logarithmic, lower, upper)
        for i in np.flatnonzero(logarithmic):
            variance = math.log1p((std[i] / mean[i]) ** 2)
            prior.mean[i] = math.log(mean[i]) - variance / 2
            prior.std[i] = math.sqrt(variance)
            prior.lower[i] = math.log(lower[i]) if lower[i] > 0 else -math.inf
            prior.upper[i] = math.log(upper[i])
        return prior

    def draw(self, rng: np.random.Generator, members: int) -> Array:
        """Draw (members, parameters) from the normal distributions, truncated at the bounds."""
        uniform = rng.uniform(1e-12, 1 - 1e-12, (members, len(self.mean)))
        theta = np.empty_like(uniform)
        for i in range(len(self.mean)):
            normal = NormalDist(self.mean[i], self.std[i])
            low = normal.cdf(self.lower[i])
            high = normal.cdf(self.upper[i])
            theta[:, i] = [normal.inv_cdf(low + u * (high - low)) for u in uniform[:, i]]
        return self.clip(theta)

    def evenly_spread(self, rng: np.random.Generator, count: int) -> Array:
        """Return evenly spaced quantiles (count, parameters), in a random order for each parameter."""
        z = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
        return self.from_normal_scores(np.column_stack([rng.permutation(z) for _ in self.mean]))

    def clip(self, theta: Array) -> Array:
        """Move what has left the bounds back onto them. ``theta`` is (..., parameters), here and below."""
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def to_standard(self, theta: Array) -> Array:
        """Express θ in standard deviations from the prior's mean."""
        return (theta - self.mean) / self.std

    def from_standard(self, standard: Array) -> Array:
        return self.clip(self.mean + self.std * standard)

    def from_normal_scores(self, z: Array) -> Array:
        """Return the θ that is as far into the truncated prior as z is into N(0, 1), so that draws map to draws.

        Each side is computed from its own tail and in logarithms, which stays exact far out in either tail.
        """
        from scipy.special import log_ndtr, ndtr, ndtri_exp  # Its import is slow, and few commands need it.

        low = self.to_standard(self.lower)
        high = self.to_standard(self.upper)
        log_mass = np.log(ndtr(high) - ndtr(low))
        log_beyond_bound = log_ndtr(np.where(z < 0, low, -high))
        log_tail = np.logaddexp(log_beyond_bound, log_mass + log_ndtr(-abs(z)))
        return self.from_standard(np.where(z < 0, 1, -1) * ndtri_exp(log_tail))

    def natural(self, theta: Array) -> Array:
        """Convert from the prior's coordinates to the parameters' own units."""
        if not self.logarithmic.any():
            return theta
        natural = np.where(self.logarithmic, np.exp(np.minimum(theta, _LARGEST_LOGARITHM)), theta)
        return np.minimum(np.maximum(natural, self.natural_lower), self.natural_upper)
