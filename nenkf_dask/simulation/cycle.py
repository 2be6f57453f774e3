"""The filter cycle in NumPy: forecast, observe, and analyse. It serves every method, and defines them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.interface import mean_and_anomalies
from nenkf_dask.filters.rotation import draw_rotation
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING
from nenkf_dask.methods.calls import explain
from nenkf_dask.simulation.analysis import Analyser, Comparison, Shortcut
from nenkf_dask.simulation.forecast import Forecaster, Group
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.stacking import StackedOperator
from nenkf_dask.simulation.state import FilterStates, Snapshots, members_of
from nenkf_dask.streams import CyclePurpose

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee

OPERATOR_GAVE_NAN = "The operator gave NaN or infinity for a member's forecast at cycle {cycle}."


class Cycler(Protocol):
    """What runs a batch's cycles, changing its states in place. There is one in NumPy and a compiled one."""

    own_scores: frozenset[str]  # It adds to the totals of these itself. The others are computed from snapshots.
    forecaster: Forecaster | None  # if it has one apart from the analysis
    referees: list["Referee"]  # of the model and the operator, where a kernel calls them

    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        """Run the cycles ``range(first, last)``. Without an outer filter, the predictions have no cycles."""


def groups_of(states: FilterStates, settings: Array, keys: Array) -> Iterator[tuple[int, slice, Group]]:
    """Each group of a batch, after its repeat's index and its place among that repeat's filters."""
    repeats, groups, _ = keys.shape
    size = states.status.shape[1] // groups
    for r, number in np.ndindex(repeats, groups):
        own = slice(number * size, (number + 1) * size)
        group = Group(
            key=keys[r, number],
            ensembles=states.ensembles[r, own],
            settings=settings[r, own],
            status=states.status[r, own],
            reason=states.reason[r, own],
            folders=states.folders[r, own],
        )
        yield r, own, group


class NumpyCycler:
    """A :class:`Cycler` for any filter and operator.

    ``settings`` is (repeats, filters, numbers). ``keys`` is (repeats, groups, 2), with one group if the filters of a
    repeat share their draws, and otherwise a group for each filter.
    """

    own_scores: frozenset[str] = frozenset()

    def __init__(
        self,
        system: System,
        data: Sequence[RepeatData],
        settings: Array,
        keys: Array,
        states: FilterStates,
        forecaster: Forecaster,
        shortcut: Shortcut | None = None,
    ) -> None:
        self.forecaster: Forecaster | None = forecaster
        self.referees = [forecaster.referee] if forecaster.referee else []
        self._system = system
        self._data = data
        self._settings = settings
        self._keys = keys
        self._states = states
        self._operator = StackedOperator(system)
        self._analyse = Analyser(system, shortcut)

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        """See :class:`Cycler`."""
        assert self.forecaster is not None
        system = self._system
        repeats, filters = self._states.status.shape
        shape = (repeats, filters, last - first if system.estimator else 0, system.network.count)
        matrices = (*shape, system.network.count)
        predictions = Predictions(np.zeros(shape), np.zeros(matrices if system.predicts_matrices else shape))
        for r, own, group in groups_of(self._states, self._settings, self._keys):
            data = self._data[r]
            self.forecaster.prepare(group, is_first_cycle=first == 0)
            for k, cycle in enumerate(range(first, last)):
                self.forecaster.forecast(group, cycle, int(data.steps[cycle]), float(data.times[cycle]))
                self._states.last_cycle[r, own][group.status == RUNNING] = cycle
                comparisons = self._compare(group, data, cycle)
                if snapshots:
                    snapshots.forecasts[r, own, k] = group.ensembles[:, : system.model.size]
                for f, comparison in comparisons.items():
                    if snapshots:
                        snapshots.predicted[r, own.start + f, k, :, : system.members] = comparison.predicted.T
                    if system.estimator:
                        predictions[r, own.start + f, k] = self._predict(comparison)
                self._assimilate(group, comparisons, cycle)
                if snapshots:
                    snapshots.analyses[r, own, k] = group.ensembles[:, : system.model.size]
        return predictions

    def _compare(self, group: Group, data: RepeatData, cycle: int) -> dict[int, Comparison]:
        """Apply the operator to the forecast of each running filter. Those for which that goes wrong are stopped."""
        system = self._system
        observations = data.observations[cycle]
        comparisons = {}
        for f, predicted in self._operator.observe(group, float(data.times[cycle])).items():
            if not np.isfinite(predicted).all():
                predicted[:, np.isnan(observations)] = 0.0  # What is not observed may be anything.
                if not np.isfinite(predicted).all():
                    group.status[f] = DIVERGED
                    group.reason[f] = OPERATOR_GAVE_NAN.format(cycle=cycle)
                    continue
            errors = system.assumed_errors(group.settings[f], data.error_factors_at(cycle))
            comparisons[f] = Comparison(predicted, observations, errors)
        return comparisons

    def _predict(self, comparison: Comparison) -> Predictions:
        """One filter's innovation and its covariance ``H P Hᵀ + R``, for the outer filter."""
        system = self._system
        assert system.estimator is not None
        errors = comparison.errors
        mean, anomalies = mean_and_anomalies(comparison.predicted)
        variances = np.sum(anomalies**2, axis=0) / (system.members - 1)
        if not system.predicts_matrices:
            covariance = variances + errors.std**2
        elif system.estimator.diagonal:
            covariance = np.diag(variances) + errors.covariance()
        else:
            covariance = anomalies.T @ anomalies / (system.members - 1) + errors.covariance()
        return Predictions(comparison.observations - mean, covariance)

    def _assimilate(self, group: Group, comparisons: dict[int, Comparison], cycle: int) -> None:
        """Turn each of these filters' forecasts into its analysis. One that blows up keeps its forecast."""
        system = self._system
        seed = streams.cycle_seed(group.key, CyclePurpose.ANALYSIS_SEED, cycle) if self._analyse.may_draw else 0
        rotation = None
        if system.filter.rotate:
            rotation = draw_rotation(streams.cycle_generator(group.key, CyclePurpose.ROTATION, cycle), system.members)
        for f, comparison in comparisons.items():
            ensemble = members_of(group.ensembles[f], system.members)
            try:
                new = self._analyse(ensemble, comparison, group.settings[f], seed, rotation)
            except (Exception, SystemExit) as error:
                group.status[f] = FAILED
                group.reason[f] = explain(error, system.filter.function)
                continue
            if new is None:
                group.status[f] = DIVERGED
            else:
                ensemble[...] = new
