"""What is kept of the cycles as they run: snapshots for the scores, and predictions for the outer filter."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.compiled.layout import padded
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.interface import Update, mean_and_anomalies
from nenkf_dask.scores.log_likelihood import gaussian_log_density
from nenkf_dask.simulation.analysis import Comparison
from nenkf_dask.simulation.state import Group


@dataclass(frozen=True)
class Snapshots(ArrayRecord):
    """Each array begins with the axes (repeats, filters, cycles). The last three are NaN unless a filter gives them."""

    forecasts: Array  # (..., size, padded members)
    analyses: Array
    predicted: Array  # (..., observations, padded members): the forecasts through the operator
    log_likelihood: Array
    predicted_variance: Array  # (..., observations): the diagonal of H P Hᵀ
    analysis_variance: Array  # (..., size)

    @classmethod
    def empty(cls, system: System, shape: tuple[int, ...]) -> Self:
        size = system.model.size
        observations = system.network.count
        width = padded(system.members)
        return cls(
            forecasts=np.zeros((*shape, size, width)),
            analyses=np.zeros((*shape, size, width)),
            predicted=np.zeros((*shape, observations, width)),
            log_likelihood=np.full(shape, np.nan),
            predicted_variance=np.full((*shape, observations), np.nan),
            analysis_variance=np.full((*shape, size), np.nan),
        )


class Recorder:
    """It fills one group's rows of the snapshots and of the predictions, whose cycles begin at ``first``."""

    def __init__(self, system: System, first: int, snapshots: Snapshots | None, predictions: Predictions) -> None:
        self._system = system
        self._first = first
        self._snapshots = snapshots
        self._predictions = predictions

    def forecasts(self, group: Group, cycle: int) -> None:
        if self._snapshots:
            self._snapshots.forecasts[:, cycle - self._first] = group.ensembles[:, : self._system.model.size]

    def analyses(self, group: Group, cycle: int) -> None:
        if self._snapshots:
            self._snapshots.analyses[:, cycle - self._first] = group.ensembles[:, : self._system.model.size]

    def comparison(self, f: int, cycle: int, comparison: Comparison, update: Update | None) -> None:
        """Keep what one filter predicted. Its ``update`` is None if the analysis has stopped it."""
        row = (f, cycle - self._first)
        if self._system.estimator:
            self._predictions[row] = self._predict(comparison, update.predicted_root if update else None)
        if self._snapshots:
            self._snapshots.predicted[row][:, : self._system.members] = comparison.predicted.T
            if update:
                self._keep_own_account(self._snapshots, row, comparison, update)

    def _keep_own_account(
        self, snapshots: Snapshots, row: tuple[int, int], comparison: Comparison, update: Update
    ) -> None:
        """Keep what a filter says of its uncertainty, in the observations' own units."""
        used = comparison.used
        if update.predicted_root is not None:
            errors = comparison.errors.of(used)
            innovation = errors.whiten(comparison.observations[used] - comparison.predicted[:, used].mean(axis=0))
            snapshots.log_likelihood[row] = gaussian_log_density(innovation, update.predicted_root, errors)
            snapshots.predicted_variance[row][used] = np.sum(errors.unwhiten(update.predicted_root) ** 2, axis=0)
        if update.log_likelihood is not None:
            snapshots.log_likelihood[row] = update.log_likelihood - comparison.errors.of(used).log_determinant() / 2
        if update.analysis_variance is not None:
            snapshots.analysis_variance[row] = update.analysis_variance[: self._system.model.size]

    def _predict(self, comparison: Comparison, own_root: Array | None) -> Predictions:
        """Return one filter's innovation and its covariance ``H P Hᵀ + R``, for the outer filter."""
        system = self._system
        assert system.estimator is not None
        errors = comparison.errors
        mean, Y = mean_and_anomalies(comparison.predicted)
        divisor = system.members - 1
        if own_root is not None:
            Y = np.zeros((len(own_root), len(mean)))
            Y[:, comparison.used] = errors.of(comparison.used).unwhiten(own_root)
            divisor = 1
        variances = np.sum(Y**2, axis=0) / divisor
        if not system.predicts_matrices:
            covariance = variances + errors.std**2
        elif system.estimator.diagonal:
            covariance = np.diag(variances) + errors.covariance()
        else:
            covariance = Y.T @ Y / divisor + errors.covariance()
        return Predictions(comparison.observations - mean, covariance)
