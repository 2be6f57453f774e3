"""Independent priors with bounds. The outer filter works on the logarithm of a log-normal parameter."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nenkf_dask.kernels.arrays import Array

LARGEST_LOGARITHM = 700.0  # of a finite number


@dataclass(frozen=True)
class Prior:
    """One entry per parameter in each array. ``mean`` to ``upper`` are in the outer filter's coordinates."""

    mean: Array
    std: Array
    lower: Array
    upper: Array
    logarithmic: Array
    bounds: Array  # (2, parameters), in the parameters' own units

    @classmethod
    def from_moments(cls, mean: Array, std: Array, lower: Array, upper: Array, logarithmic: Array) -> "Prior":
        """From the mean, standard deviation and bounds of the parameters themselves."""
        rows = np.array([mean, std, lower, upper])
        for i in np.flatnonzero(logarithmic):
            variance = math.log1p((std[i] / mean[i]) ** 2)
            ends = (math.log(end) if end > 0 else -math.inf for end in (lower[i], upper[i]))
            rows[:, i] = math.log(mean[i]) - variance / 2, math.sqrt(variance), *ends
        return cls(rows[0], rows[1], rows[2], rows[3], logarithmic, np.array([lower, upper]))

    def draw(self, generator: np.random.Generator, members: int) -> Array:
        """(members, parameters) draws from the normal distributions, truncated at the bounds."""
        uniform = generator.uniform(1e-12, 1 - 1e-12, (members, len(self.mean)))
        for i, column in enumerate(uniform.T):
            normal = NormalDist(self.mean[i], self.std[i])
            low, high = normal.cdf(self.lower[i]), normal.cdf(self.upper[i])
            column[:] = [normal.inv_cdf(low + u * (high - low)) for u in column]
        return self.clip(uniform)

    def table(self) -> Array:
        """All the arrays as rows, in the order above, for a kernel."""
        return np.array([self.mean, self.std, self.lower, self.upper, self.logarithmic, *self.bounds])

    def clip(self, theta: Array) -> Array:
        """Move members that have left the bounds back onto them."""
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def natural(self, theta: Array) -> Array:
        """From the outer filter's coordinates to the parameters' own units."""
        if not np.count_nonzero(self.logarithmic):
            return theta
        # math.exp, since the last bit of NumPy's depends on the processor.
        exponential = np.array([math.exp(min(value, LARGEST_LOGARITHM)) for value in theta.ravel().tolist()]).reshape(
            theta.shape
        )
        return np.minimum(np.maximum(np.where(self.logarithmic, exponential, theta), self.bounds[0]), self.bounds[1])
