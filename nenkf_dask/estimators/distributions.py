"""The distributions of a prior other than the normal and the log-normal, and their normal scores.

A parameter x with the distribution function F has the *normal score* z = Φ⁻¹(F(x)), which is N(0, 1). The map between
the two is also called Gaussian anamorphosis. SciPy is imported on first use, since that is slow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import FINITE, POSITIVE, Interval

LARGEST_SCORE = 37.0  # Φ(-37) is 6e-300, which is close to the smallest floating-point number.


@dataclass(frozen=True)
class PriorFamily:
    """A family of ``scipy.stats``, and how a prior's keys give its arguments."""

    scipy_name: str
    keys: tuple[str, ...]
    arguments: Callable[..., tuple[Any, ...]]  # from the keys' values to SciPy's shapes, location and scale
    support: Interval = FINITE  # the values that any distribution of the family may have
    reach: float = LARGEST_SCORE  # the normal score up to which SciPy's quantile function is reliable

    @property
    def is_flat(self) -> bool:
        """Return whether it is given by its two ends. Any other is given by moments, and bounds truncate it."""
        return self.keys == ("lower", "upper")


def _gamma_arguments(mean: Array, std: Array) -> tuple[Array, float, Array]:
    return (mean / std) ** 2, 0.0, std**2 / mean


def _beta_shapes(mean: Array, std: Array) -> tuple[Array, Array]:
    concentration = mean * (1 - mean) / std**2 - 1
    return mean * concentration, (1 - mean) * concentration


FAMILIES = {
    "uniform": PriorFamily("uniform", ("lower", "upper"), lambda lower, upper: (lower, upper - lower)),
    "loguniform": PriorFamily("loguniform", ("lower", "upper"), lambda lower, upper: (lower, upper), POSITIVE),
    "gamma": PriorFamily("gamma", ("mean", "std"), _gamma_arguments, POSITIVE),
    "beta": PriorFamily("beta", ("mean", "std"), _beta_shapes, Interval(0.0, 1.0), reach=6.0),
    "exponential": PriorFamily("expon", ("mean",), lambda mean: (0.0, mean), POSITIVE),
}


@dataclass(frozen=True)
class Marginals:
    """The distributions of all the parameters whose priors are of one family, before any truncation."""

    family: str
    columns: Array  # (count,): which parameters these are
    values: Array  # (keys, count): the values of the family's keys

    def quantiles(self, z: Array) -> Array:
        """Return F⁻¹(Φ(z)) for z (..., count). Each side is computed from its own tail, where no digits are lost."""
        from scipy.special import ndtr

        distribution, arguments = self._in_scipy()
        reach = FAMILIES[self.family].reach
        z = np.clip(z, -LARGEST_SCORE, LARGEST_SCORE)
        tail = ndtr(-np.minimum(abs(z), reach))
        x = np.where(z < 0, distribution.ppf(tail, *arguments), distribution.isf(tail, *arguments))
        is_far = abs(z) > reach
        if is_far.any():
            far_arguments = [np.broadcast_to(argument, z.shape)[is_far] for argument in arguments]
            x[is_far] = _bisected(distribution(*far_arguments), z[is_far])
        return x

    def normal_scores(self, x: Array) -> Array:
        """Return Φ⁻¹(F(x)) for x (..., count), within ±LARGEST_SCORE."""
        from scipy.special import ndtri

        distribution, arguments = self._in_scipy()
        below = distribution.cdf(x, *arguments)
        above = distribution.sf(x, *arguments)
        z = np.where(below < above, ndtri(below), -ndtri(above))
        return np.clip(z, -LARGEST_SCORE, LARGEST_SCORE)

    def _in_scipy(self) -> tuple[Any, tuple[Any, ...]]:
        from scipy import stats

        family = FAMILIES[self.family]
        return getattr(stats, family.scipy_name), family.arguments(*self.values)


def _bisected(distribution: Any, z: Array) -> Array:
    """Solve F(x) = Φ(z) for x between 0 and 1, where SciPy's own inverse of the beta distribution may give NaN.

    Positive floating-point numbers are in the order of their bit patterns, so bisecting those finds every digit.
    """
    from scipy.special import ndtr

    tail = ndtr(-abs(z))
    low = np.zeros(z.shape).view(np.int64)
    high = np.ones(z.shape).view(np.int64)
    while (high - low > 1).any():
        middle = (low + high) // 2
        x = middle.view(float)
        is_too_low = np.where(z < 0, distribution.cdf(x) < tail, distribution.sf(x) > tail)
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return high.view(float)
