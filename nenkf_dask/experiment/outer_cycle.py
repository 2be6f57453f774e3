"""The end of an outer cycle, and the policy for inner filters that go wrong.

- A filter that blows up or fails is dropped for the rest of its run, with its member of θ.
- A filter whose forecast has strayed far from the others' sits out that update. After 20 in a row it is dropped.
- A run ends as diverged or failed when fewer than half of its filters are left.
"""

import numpy as np

from nenkf_dask.experiment.batch import Window
from nenkf_dask.experiment.estimator import PATIENCE, Estimator
from nenkf_dask.filters import likelihood, outer
from nenkf_dask.filters.information import information
from nenkf_dask.filters.prior import Belief
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.models.settings import RUNNING

# A stray's squared distance from the median forecast is over this many times the median filter's,
_STRAY = 30.0
# and over this many predicted variances. The ETKF learns from a poor filter, and moves its θ; a regression cannot.
_TOLERATED = {"etkf": 100.0, "likelihood": 0.1}


def _strays(window: Window, alive: Array, tolerated: float) -> Array:
    covariances, innovations = window.covariances, window.innovations
    variances = covariances[..., 0] if covariances.shape[3] == 1 else covariances.diagonal(axis1=2, axis2=3)
    limit = tolerated * variances.sum(axis=(1, 2))[alive].min()

    def distances(centre: Array) -> Array:
        return np.fmax(np.square(innovations - centre), 0.0).sum(axis=(1, 2))  # fmax makes a missing value 0

    if distances(innovations[alive.argmax()])[alive].max() < limit / 4:  # the usual case, which needs no median
        return np.zeros_like(alive)
    found = distances(np.median(innovations[alive], axis=0))
    return alive & (found > _STRAY * np.median(found[alive]) + limit)


def conclude_window(estimator: Estimator, belief: Belief, window: Window, outer_cycle: int) -> Belief:
    """Update one run's θ from a window of all its inner filters."""
    if np.count_nonzero(belief["alive"]) < estimator.quorum:
        return belief
    alive = belief["alive"] & (window.status == RUNNING)
    if outer_cycle < estimator.warmup or np.count_nonzero(alive) < estimator.quorum:
        return belief | {"alive": alive}
    with np.errstate(all="ignore"):
        strays = _strays(window, alive, _TOLERATED[estimator.method])
        strikes, used = np.where(alive, (belief["strikes"] + 1) * strays, belief["strikes"]), alive & ~strays
        belief = belief | {"alive": alive & (strikes < PATIENCE), "strikes": strikes}
        if np.count_nonzero(used) < estimator.quorum:
            return belief
        rows = slice(None) if used.all() else used
        by_likelihood = estimator.method == "likelihood"
        gram, projection = information(window.innovations[rows], window.covariances[rows], by_likelihood)
        if not np.isfinite(gram.sum() + projection.sum()):
            return belief
    try:
        return belief | (likelihood if by_likelihood else outer).update(belief, estimator.prior, used, gram, projection)
    except np.linalg.LinAlgError:  # rounding, from predictions that are finite but absurd
        return belief
