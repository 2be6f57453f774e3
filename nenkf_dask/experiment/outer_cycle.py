"""The end of an outer cycle, and the policy for inner filters that go wrong.

- A filter that blows up or fails is dropped for the rest of its run, with its member of θ.
- A filter whose forecast is absurdly far from the observations, as on its way to blowing up, sits out that update.
- A run ends as diverged or failed when fewer than half of its filters are left.
"""

import numpy as np

from nenkf_dask.experiment.batch import Window
from nenkf_dask.experiment.estimator import Estimator
from nenkf_dask.filters import likelihood, outer
from nenkf_dask.filters.information import information
from nenkf_dask.filters.prior import Belief
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.models.settings import RUNNING

_ABSURD = 100.0  # times the typical filter's squared innovations and their predicted variance


def _plausible(window: Window, alive: Array) -> Array:
    misfits = np.fmax(np.square(window.innovations), 0.0).sum(axis=(1, 2))  # fmax makes a missing value 0
    typical = np.sort(misfits[alive])[alive.sum() // 2]
    if (misfits[alive] > _ABSURD * typical).any():
        covariances = window.covariances[alive]
        variances = covariances[..., 0] if covariances.shape[3] == 1 else covariances.diagonal(axis1=2, axis2=3)
        return alive & (misfits <= _ABSURD * (typical + np.median(variances.sum(axis=(1, 2)))))
    return alive


def conclude_window(estimator: Estimator, belief: Belief, window: Window, outer_cycle: int) -> Belief:
    """Update one run's θ from a window of all its inner filters."""
    if belief["alive"].sum() < estimator.quorum:
        return belief
    alive = window.status == RUNNING
    belief = belief | {"alive": alive}
    if outer_cycle < estimator.warmup or alive.sum() < estimator.quorum:
        return belief
    with np.errstate(all="ignore"):
        used = _plausible(window, alive)
        innovations, covariances = window.innovations[used], window.covariances[used]
        if len(innovations) < estimator.quorum:
            return belief
        gram, projection = information(innovations, covariances, estimator.method == "likelihood")
        if not np.isfinite(gram.sum() + projection.sum()):
            return belief
    method = likelihood if estimator.method == "likelihood" else outer
    return belief | method.update(belief, estimator.prior, used, gram, projection)
