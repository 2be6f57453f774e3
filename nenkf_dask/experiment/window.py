"""What filters hand on to the barrier and to the store. The ensembles stay where they are."""

from typing import NamedTuple

import numpy as np

from nenkf_dask.experiment.system import System
from nenkf_dask.kernels.arrays import Array, padded


class Window(NamedTuple):
    """Some cycles of a batch. Its arrays begin with (repeats, filters), and those of a :meth:`row` with (filters,)."""

    status: Array
    innovations: Array  # (..., cycles, observations): y - H x̄, NaN where y is missing
    covariances: Array  # H P Hᵀ + R, in padded rows or as one column of variances
    trajectory: Array  # (..., cycles, 2, size): the analysis mean and spread

    @classmethod
    def allocate(cls, system: System, repeats: int, filters: int, cycles: int) -> "Window":
        """Make room for what ``system`` hands on. What it does not has no cycles."""
        estimator, count, rows = system.estimator, len(system.observed), (repeats, filters)
        gathered, traced = cycles * bool(estimator), cycles * ("trajectory" in system.outputs)
        width = padded(count) if system.correlation is not None or (estimator and not estimator.diagonal) else 1
        return cls(
            np.zeros(rows, np.int8),
            np.zeros((*rows, gathered, count)),
            np.zeros((*rows, gathered, count, width)),
            np.zeros((*rows, traced, 2, system.model.size)),
        )

    def row(self, index: int) -> "Window":
        """A view of one repeat."""
        return Window(self.status[index], self.innovations[index], self.covariances[index], self.trajectory[index])
