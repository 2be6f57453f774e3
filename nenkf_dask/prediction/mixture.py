"""Mix the ensembles of several filter runs, one for each draw of the parameters, with equal weights.

The mixture's variance is the mean of the runs' variances plus the variance of their means. That second term is what a
run at the posterior mean lacks.

Its quantiles are those of all the members together, which would fill the memory. So each run hands on a systematic
sample of its members: it sorts each variable's values, and takes them at evenly spaced levels with a random offset.
A lone run needs no sample, and hands on its quantiles.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Marginals(ArrayRecord):
    """These describe each variable at each time, in one run or along a leading axis of runs. NaN is unknown."""

    mean: Array  # (times, variables)
    variance: Array
    sample: Array  # (times, levels, variables)


def sample_levels(runs: int, count: int, rng: np.random.Generator) -> Array:
    """Return the levels at which one of so many ``runs`` takes its sample of ``count`` values."""
    return np.array(QUANTILES) if runs == 1 else (np.arange(count) + rng.random()) / count


def values_at(values: Array, levels: Array) -> Array:
    """Return those of ``values`` (members, variables) that lie at the levels of each variable's own order."""
    return np.sort(values, axis=0)[(levels * len(values)).astype(int)]


def quantiles_of_members(members: Array) -> Array:
    """Return (quantiles, variables). A further member falls under the i-th of N with the probability i / (N + 1)."""
    return np.quantile(members, QUANTILES, axis=0, method="weibull")


def mixed(runs: Marginals, is_alive: Array) -> tuple[Array, Array, Array]:
    """Return the mean and the standard deviation (times, variables), and the quantiles (quantiles, times, variables).

    The mask ``is_alive`` (runs, times) holds the runs that count at each time. A NaN in one of those gives NaN.
    """
    alive = is_alive[..., None]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # No run may be alive.
        mean = runs.mean.mean(axis=0, where=alive)
        variance = np.mean(runs.variance + (runs.mean - mean) ** 2, axis=0, where=alive)
    if len(is_alive) == 1:
        quantiles = runs.sample[0].copy()
    else:
        quantiles = np.full((len(mean), len(QUANTILES), mean.shape[1]), np.nan)
        for time in np.flatnonzero(is_alive.any(axis=0)):
            pooled = runs.sample[is_alive[:, time], time].reshape(-1, mean.shape[1])
            quantiles[time] = values_at(pooled, np.array(QUANTILES))
    quantiles = np.where(np.isnan(mean), np.nan, quantiles.swapaxes(0, 1))
    return mean, np.sqrt(variance), quantiles
