"""The filter cycle in NumPy: forecast, observe, and analyse. It serves every method, and defines them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.status import DIVERGED
from nenkf_dask.simulation.analysis import Analyser, Comparison, Shortcut
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.recording import Recorder, Snapshots
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.stacking import StackedOperator
from nenkf_dask.simulation.state import BatchParts, Group

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee

OPERATOR_GAVE_NAN = "The operator gave NaN or infinity for a member's forecast at cycle {cycle}."
_NO_LOGARITHM = (
    "A member's prediction at cycle {cycle} is not a number above 0, so a Kalman filter cannot take its logarithm. "
    "Let the model keep the logarithm and the operator take its exponential, or use particles."
)


class Cycler(Protocol):
    """What runs a batch's cycles, changing its states in place."""

    own_scores: frozenset[str]  # It adds to the totals of these itself. The others are computed from snapshots.
    forecaster: Forecaster | None  # if it has one apart from the analysis
    referees: list["Referee"]  # of the model and the operator, where a kernel calls them

    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        """Run the cycles ``range(first, last)``. Without an outer filter, the predictions have no cycles."""


class NumpyCycler:
    """A :class:`Cycler` for any filter and operator."""

    own_scores: frozenset[str] = frozenset()

    def __init__(self, parts: BatchParts, forecaster: Forecaster, shortcut: Shortcut | None = None) -> None:
        self.forecaster: Forecaster | None = forecaster
        self.referees = [forecaster.referee] if forecaster.referee else []
        self._parts = parts
        self._forecaster = forecaster
        self._operator = StackedOperator(parts.system)
        self._analyse = Analyser(parts, shortcut)
        self._groups = list(parts.groups())

    def _cycle(self, group: Group, data: RepeatData, cycle: int, record: Recorder) -> None:
        """Take each of a group's running filters through one forecast and one analysis."""
        self._forecaster.forecast(group, cycle, int(data.steps[cycle]), float(data.times[cycle]))
        group.last_cycle[group.running] = cycle
        record.forecasts(group, cycle)

        draws = self._analyse.draw(group, cycle)
        for f, comparison in comparisons(self._parts.system, self._operator, group, data, cycle):
            update = self._analyse(group, f, comparison, draws)
            record.comparison(f, cycle, comparison, update)
        record.analyses(group, cycle)

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        system = self._parts.system
        shape = (*self._parts.states.status.shape, last - first if system.estimator else 0, system.network.count)
        matrices = (*shape, system.network.count)
        predictions = Predictions(np.zeros(shape), np.zeros(matrices if system.predicts_matrices else shape))
        for index, group in self._groups:
            repeat, _ = index
            record = Recorder(system, first, snapshots[index] if snapshots else None, predictions[index])
            self._forecaster.prepare(group, is_first_cycle=first == 0)
            for cycle in range(first, last):
                self._cycle(group, self._parts.data[repeat], cycle, record)
        return predictions


def comparisons(
    system: System, operator: StackedOperator, group: Group, data: RepeatData, cycle: int
) -> Iterator[tuple[int, Comparison]]:
    """Observe each running filter's forecast. One whose prediction is not a number is stopped."""
    time = float(data.times[cycle])
    observations = data.observations[cycle]
    for f, predicted in operator.observe(group, time).items():
        if not _is_finite_where_observed(predicted, observations):
            cause = _NO_LOGARITHM if system.network.is_logarithmic else OPERATOR_GAVE_NAN
            group.stop(f, DIVERGED, cause.format(cycle=cycle))
            continue
        errors = system.assumed_errors(group.settings[f], data.error_factors_at(cycle))
        yield f, Comparison(predicted, observations, errors, system.network.reject, time)


def _is_finite_where_observed(predicted: Array, observations: Array) -> bool:
    """A prediction of a missing observation may be anything, and is set to 0 if any is not finite."""
    if not np.isfinite(predicted).all():
        predicted[:, np.isnan(observations)] = 0.0
        return bool(np.isfinite(predicted).all())
    return True
