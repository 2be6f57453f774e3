"""The cycles of a prediction: a filter and its smoother go through the record, and then the model goes on alone."""

from dataclasses import replace

import numpy as np

from nenkf_dask.arrays import Array, named_under, under
from nenkf_dask.compiled.layout import kernel_ready
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import LoggedError
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.status import DIVERGED, FAILED
from nenkf_dask.prediction.interface import Smoothed, Step
from nenkf_dask.simulation.analysis import Analyser, Shortcut
from nenkf_dask.simulation.cycle import comparisons
from nenkf_dask.simulation.describing import Describer
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.forecasters import forecaster_of
from nenkf_dask.simulation.particle_cycle import ParticleCycler, uniforms
from nenkf_dask.simulation.program_forecast import program_of
from nenkf_dask.simulation.recording import Snapshots
from nenkf_dask.simulation.stacking import StackedOperator
from nenkf_dask.simulation.state import BatchParts, FilterStates, members_of

# The prefixes of two sets of arrays among a filter's extras.
_SMOOTHER = "smoother."
_HANDED_ON = "handed_on."


def handed_on(states: FilterStates) -> dict[str, Array]:
    """Return what the runs with these states (runs, ...) give to the mixture."""
    return named_under(_HANDED_ON, states.extras)


class PredictingCycler:
    """A :class:`Cycler` for one run of a prediction. No two runs share their random numbers, so a batch has one."""

    own_scores: frozenset[str] = frozenset()

    def __init__(self, parts: BatchParts, forecaster: Forecaster) -> None:
        system = parts.system
        prediction = system.prediction
        assert prediction is not None
        extras = parts.states.extras
        if not handed_on(parts.states):
            for name, shape in under(_SMOOTHER, prediction.smoother.shapes(prediction.record)).items():
                extras[name] = np.zeros((1, 1, *shape))
            for name, shape in under(_HANDED_ON, prediction.extent.shapes()).items():
                extras[name] = np.full((1, 1, *shape), np.nan)
        own = {name: array[0, 0, ...] for name, array in extras.items()}

        self.forecaster: Forecaster | None = forecaster
        self.referees = [forecaster.referee] if forecaster.referee else []
        self._system = system
        self._forecaster = forecaster
        self._operator = StackedOperator(system)
        self._filter: ParticleCycler | Analyser
        if system.filter.resamples:
            self._filter = ParticleCycler(parts, forecaster)
        else:
            self._filter = Analyser(parts, _shortcut_of(system))
        ((_, self._group),) = parts.groups()
        (self._data,) = parts.data
        self._scenario = prediction.scenario  # until it has begun
        self._smoother = prediction.smoother(prediction.record, named_under(_SMOOTHER, own))
        self._handed_on = named_under(_HANDED_ON, own)
        self._describe = Describer(system, self._data, self._group.settings[0], self._group.key, self._handed_on)

    @property
    def _members(self) -> Array:
        """This is a view (members, variables + size) of the ensemble and its noise."""
        return members_of(self._group.ensembles[0], self._system.members)

    @property
    def _state(self) -> Array:
        """This is a view (members, size) of the variables that are reported."""
        return self._members[:, : self._system.model.size]

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        self._forecaster.prepare(self._group, is_first_cycle=first == 0)
        try:
            for cycle in range(first, last):
                if not self._group.running:
                    break
                if cycle < self._system.observed_cycles:
                    self._filter_and_smooth(cycle)
                else:
                    self._predict(cycle)
        except LoggedError as error:
            self._group.stop(0, FAILED, error.failure)
        no_cycles = np.zeros((1, 1, 0, self._system.network.count))
        return Predictions(no_cycles, no_cycles)

    def _forecast(self, cycle: int) -> None:
        self._forecaster.forecast(self._group, cycle, int(self._data.steps[cycle]), float(self._data.times[cycle]))
        self._group.last_cycle[0] = cycle

    def _filter_and_smooth(self, cycle: int) -> None:
        self._forecast(cycle)
        if isinstance(self._filter, Analyser):
            step = self._analysis(self._filter, cycle)
        else:
            step = self._resampling(self._filter, cycle)
        if step is None:
            return
        for smoothed in self._smoother.add(step):
            self._take_up(smoothed)
        if cycle + 1 == self._system.observed_cycles:
            for smoothed in self._smoother.finish(step.members):
                self._take_up(smoothed)

    def _analysis(self, analyse: Analyser, cycle: int) -> Step | None:
        """Analyse the forecast, together with the smoother's past. None means that the filter has stopped."""
        columns = self._system.analysed_columns
        forecast = self._members[:, :columns].copy()
        draws = analyse.draw(self._group, cycle)
        for f, comparison in comparisons(self._system, self._operator, self._group, self._data, cycle):
            outcome = analyse(self._group, f, comparison, draws, self._smoother.past(cycle))
            if outcome is None:
                return None
            if outcome.analysis_variance is not None:
                own_variance = outcome.analysis_variance[self._system.scored_variables].sum()
                of_members = self._state[:, self._system.scored_variables].var(axis=0, ddof=1).sum()
                self._handed_on["variance_ratio"][...] = own_variance / of_members
            analysed = outcome.uninflated if draws.rotation is None else draws.rotation @ outcome.uninflated
            analysis, past = np.hsplit(analysed, [columns])
            masked = self._smoother.record.masked
            analysis[:, masked] = forecast[:, masked]
            has_observations = bool(comparison.used.any())
            inflation = self._group.settings[f, self._system.filter.inflation.start] if has_observations else 1.0
            return Step(cycle, has_observations, self._state.copy(), forecast, analysis, past, inflation)
        return None

    def _resampling(self, particles: ParticleCycler, cycle: int) -> Step | None:
        """Resample the forecast. None means that the filter has stopped."""
        group = self._group
        resampling = None
        for f, predicted in self._operator.observe(group, float(self._data.times[cycle])).items():
            (uniform,) = uniforms(group.key, cycle, cycle + 1).tolist()
            resampling = particles.resample(group, f, self._data, cycle, predicted, uniform)
        if not group.running:
            return None
        self._keep_within_bounds(self._state)
        ancestors = resampling.ancestors if resampling else np.arange(self._system.members)
        return Step(cycle, resampling is not None, self._state.copy(), ancestors=ancestors)

    def _take_up(self, smoothed: Smoothed) -> None:
        members = smoothed.members.copy()
        self._keep_within_bounds(members)
        self._describe(smoothed.cycle, members)
        self._handed_on["effective_ancestors"][smoothed.cycle] = smoothed.effective_ancestors

    def _predict(self, cycle: int) -> None:
        """Take the members one time further beyond the record."""
        self._begin_scenario()
        self._forecast(cycle)
        if self._group.running and has_blown_up(self._members):
            self._group.stop(0, DIVERGED)
        if self._group.running:
            self._keep_within_bounds(self._state)
            self._describe(cycle, self._state.copy())

    def _begin_scenario(self) -> None:
        """Hand the members, and a program's folder, to the scenario's model if there is one and it lacks them."""
        scenario = self._scenario
        if scenario is None:
            return
        self._scenario = None
        if program := program_of(self._forecaster):
            program.archive_folders()
        system = self._system.in_scenario(scenario)
        settings = scenario.settings(self._group.settings[0])
        self._group = replace(self._group, settings=kernel_ready(settings[None]))
        self._forecaster = forecaster_of(system, self._group.settings)
        self._forecaster.prepare(self._group, is_first_cycle=False)
        self.forecaster = self._forecaster
        self._describe = Describer(system, self._data, settings, self._group.key, self._handed_on)

    def _keep_within_bounds(self, members: Array) -> None:
        if self._system.filter.bounds:
            self._system.filter.bounds.clip(members)


def _shortcut_of(system: System) -> Shortcut | None:
    if not (system.compiled and system.filter.localization and system.filter.method == "etkf"):
        return None
    from nenkf_dask.compiled.analysis.patches import letkf  # Only a worker should start numba.

    return letkf
