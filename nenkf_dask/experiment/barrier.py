"""The outer filters of some repeats, as the kernels take them."""

import numpy as np

from nenkf_dask.experiment.batch import Batch
from nenkf_dask.experiment.estimator import Estimator
from nenkf_dask.experiment.tables import Table
from nenkf_dask.experiment.window import Window
from nenkf_dask.filters import nesting
from nenkf_dask.filters.belief import Belief
from nenkf_dask.filters.information import Information
from nenkf_dask.filters.likelihood import Posterior
from nenkf_dask.kernels.arrays import kernel_ready, padded

# How far a forecast may stray, in predicted variances. The ETKF learns from a poor filter; a regression cannot.
_TOLERATED = {"etkf": 100.0, "likelihood": 0.1}


class Barrier:
    """Updates its own copy of ``beliefs``, from windows with the shape of ``window``."""

    def __init__(self, estimator: Estimator, beliefs: Belief, window: Window) -> None:
        self._estimator, self._window = estimator, window
        self.beliefs = {name: array.copy() for name, array in beliefs.items()}
        filters, by_likelihood = estimator.filters, estimator.method == "likelihood"
        count, width = window.covariances.shape[3:]
        self._outer = nesting.OuterFilter(
            by_likelihood=by_likelihood,
            warmup=estimator.warmup,
            quorum=estimator.quorum,
            tolerated=_TOLERATED[estimator.method],
            prior=estimator.prior.table(),
            used=np.zeros(filters, bool),
            posterior=Posterior.of(self.beliefs) if by_likelihood else Posterior.absent(),
            information=Information.allocate(filters, count, width, by_likelihood),
            work=np.zeros((5, max(filters, 3), padded(filters))),
            **{name: self.beliefs[name] for name in ("theta", "probes", "alive", "strikes")},
        )

    def conclude(self, outer_cycle: int) -> Table:
        """End an outer cycle, whose predictions are in the window. Returns its piece of the history."""
        window = self._window
        nesting.conclude(self._outer, window.status, window.innovations, window.covariances, outer_cycle)
        return {name: self.beliefs[name][:, None] for name in ("theta", "alive")}

    def run(self, batch: Batch, first: int, count: int) -> Table:
        """Run ``count`` whole outer cycles of all the inner filters in one call, and return their history."""
        estimator, (repeats, filters, parameters) = self._estimator, self.beliefs["theta"].shape
        theta, alive = np.zeros((repeats, count, filters, parameters)), np.zeros((repeats, count, filters), bool)
        places, owners = kernel_ready(estimator.places, np.intp), kernel_ready(estimator.owners, np.intp)
        inner = batch.kernel_arguments(first * estimator.window, (first + count) * estimator.window, self._window)
        nesting.run_outer_cycles(*inner, self._outer, places, owners, theta, alive)
        batch.note_endings()
        return {"theta": theta, "alive": alive}
