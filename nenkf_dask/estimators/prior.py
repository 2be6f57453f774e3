"""Independent priors with bounds.

Every prior is normal to an estimator, which works on the logarithm of a log-normal parameter, and on the normal score
of one that is neither normal nor log-normal. Those are the prior's *coordinates*, as opposed to the parameters'
*natural* units. Bounds truncate the normal distribution in the coordinates.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.distributions import FAMILIES, Marginals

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
    marginals: tuple[Marginals, ...] = ()  # of the parameters whose coordinate is their normal score

    @classmethod
    def from_moments(
        cls,
        mean: Array,
        std: Array,
        lower: Array,
        upper: Array,
        logarithmic: Array,
        marginals: tuple[Marginals, ...] = (),
    ) -> "Prior":
        """The moments and the bounds are in natural units. The parameters of ``marginals`` need no moments."""
        prior = cls(mean.copy(), std.copy(), lower.copy(), upper.copy(), logarithmic, lower, upper, marginals)
        for i in np.flatnonzero(logarithmic):
            variance = math.log1p((std[i] / mean[i]) ** 2)
            prior.mean[i] = math.log(mean[i]) - variance / 2
            prior.std[i] = math.sqrt(variance)
            prior.lower[i] = math.log(lower[i]) if lower[i] > 0 else -math.inf
            prior.upper[i] = math.log(upper[i])
        for group in marginals:
            columns = group.columns
            prior.mean[columns] = 0.0
            prior.std[columns] = 1.0
            prior.lower[columns] = group.normal_scores(lower[columns])
            prior.upper[columns] = group.normal_scores(upper[columns])
        return prior

    @property
    def is_flat(self) -> Array:
        """Mark the parameters that are uniform or log-uniform."""
        is_flat = np.zeros(len(self.mean), bool)
        for group in self.marginals:
            is_flat[group.columns] = FAMILIES[group.family].is_flat
        return is_flat

    def mass(self, i: int) -> float:
        """Return the probability that parameter i has between its bounds, before the truncation."""
        normal = NormalDist(self.mean[i], self.std[i])
        return normal.cdf(self.upper[i]) - normal.cdf(self.lower[i])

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
        if not (self.logarithmic.any() or self.marginals):
            return theta
        natural = np.where(self.logarithmic, np.exp(np.minimum(theta, _LARGEST_LOGARITHM)), theta)
        for group in self.marginals:
            natural[..., group.columns] = group.quantiles(theta[..., group.columns])
        return np.minimum(np.maximum(natural, self.natural_lower), self.natural_upper)

    def coordinates(self, natural: Array) -> Array:
        """Convert from the parameters' own units to the prior's coordinates."""
        theta = natural.copy()
        theta[..., self.logarithmic] = np.log(natural[..., self.logarithmic])
        for group in self.marginals:
            theta[..., group.columns] = group.normal_scores(natural[..., group.columns])
        return theta
