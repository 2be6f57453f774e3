"""The end of an outer cycle. A run goes on for as long as a quorum of its inner filters does."""

import numpy as np

from nenkf_dask.experiment.estimator import Estimator
from nenkf_dask.experiment.window import Window
from nenkf_dask.filters import likelihood, outer
from nenkf_dask.filters.belief import Belief
from nenkf_dask.filters.information import information
from nenkf_dask.filters.screening import screen
from nenkf_dask.models.settings import RUNNING

# How far a forecast may stray, in predicted variances. The ETKF learns from a poor filter; a regression cannot.
_TOLERATED = {"etkf": 100.0, "likelihood": 0.1}


def conclude_window(estimator: Estimator, belief: Belief, window: Window, outer_cycle: int) -> None:
    """Update one run's belief in place, from a window of all its inner filters."""
    alive, quorum, by_likelihood = belief["alive"], estimator.quorum, estimator.method == "likelihood"
    if np.count_nonzero(window.status) and np.count_nonzero(alive) >= quorum:
        alive &= window.status == RUNNING
    if outer_cycle < estimator.warmup or np.count_nonzero(alive) < quorum:
        return
    predictions, used, work = (window.innovations, window.covariances), alive.copy(), np.zeros((3, len(alive)))
    if screen(*predictions, _TOLERATED[estimator.method], alive, belief["strikes"], used, work) < quorum:
        return
    if (gram := information(*predictions, used, by_likelihood)) is not None:
        (likelihood if by_likelihood else outer).update(belief, estimator.prior, used, gram)
