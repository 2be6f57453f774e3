"""The Monte Carlo error of a filter's log-likelihood: its standard deviation about a smooth function of θ.

With noise in the model and common random numbers, it is small. In a chaotic model without noise, a small change of θ
gives another ensemble, and the log-likelihood jumps by tens. Weights would then pick one lucky run.

Two kinds of extra runs each give an upper limit, and the *roughness* is the lower of the two.

- *Replicates* run the best θ so far again, each with a random stream of its own. They differ by all that is chance.
  That is too much where common random numbers make it the same at every θ, as in a noisy model.
- A *transect* is a few evenly spaced points on a line through the proposal, with common random numbers. Third
  differences along it remove any parabola, and leave √20 times the error (Moré and Wild 2011, SIAM J. Sci. Comput.
  33). That is too much where the line crosses a cliff, at which the filter loses the truth.
"""

import math

import numpy as np

from nenkf_dask.arrays import Array

REPLICATES = 5
TRANSECT_POINTS = 8
TOLERATED_ROUGHNESS = 2.0

_SPACING = 0.5  # of a transect's points, in standard deviations of the proposal
# Neighbours on a transect share much of their luck, so it shows only a part of the error. Without this factor the
# sampler narrows onto one lucky bump, along which a still shorter transect looks smooth.
_UNSEEN_ERROR = 8.0
_MEDIAN_OF_NORMAL = 0.6745  # the median of the absolute value of a standard normal number


def transect(centre: Array, root: Array, rng: np.random.Generator) -> Array:
    """Return points (TRANSECT_POINTS, parameters) across a component, in a random direction and shifted at random."""
    direction = rng.standard_normal(len(centre))
    direction /= np.linalg.norm(direction)
    steps = np.arange(TRANSECT_POINTS) - TRANSECT_POINTS / 2 + rng.random()
    return centre + _SPACING * np.outer(steps, root @ direction)


def roughness(of_transects: Array, of_replicates: Array) -> float:
    """The log-likelihoods are (generations, TRANSECT_POINTS) and (generations, REPLICATES). A lost run is NaN."""
    along_transects = _UNSEEN_ERROR * _error_std(of_transects, order=3)
    between_replicates = _error_std(of_replicates, order=1)
    return float(np.fmin(along_transects, between_replicates))


def _error_std(values: Array, order: int) -> float:
    differences = np.diff(values, n=order, axis=1)
    known = differences[np.isfinite(differences)]
    if known.size == 0:
        return math.nan
    variance_of_a_difference = math.comb(2 * order, order)  # in units of the errors' variance
    return float(np.median(abs(known))) / (_MEDIAN_OF_NORMAL * math.sqrt(variance_of_a_difference))
