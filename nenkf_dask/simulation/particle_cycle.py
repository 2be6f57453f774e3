"""The cycle of a filter that resamples: forecast, weigh each particle by its likelihood, and copy the ancestors."""

import math

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.filters.interface import Resampling
from nenkf_dask.filters.status import DIVERGED, FAILED
from nenkf_dask.observations.measuring import DistributionError, Measuring
from nenkf_dask.simulation.cycle import OPERATOR_GAVE_NAN
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.program_forecast import program_of
from nenkf_dask.simulation.recording import Snapshots
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.stacking import StackedOperator
from nenkf_dask.simulation.state import BatchParts, Group, members_of
from nenkf_dask.streams import CyclePurpose

_CYCLES_PER_STREAM = 256  # To open a stream for each cycle's one number would take longer than to resample.


class ParticleCycler:
    """A :class:`Cycler` for the particle filter."""

    own_scores: frozenset[str] = frozenset()

    def __init__(self, parts: BatchParts, forecaster: Forecaster) -> None:
        system = parts.system
        self.forecaster: Forecaster | None = forecaster
        self.referees = [forecaster.referee] if forecaster.referee else []
        self._system = system
        self._parts = parts
        self._forecaster = forecaster
        self._operator = StackedOperator(system)
        self._measuring = Measuring(system.distribution)
        self._filter = FILTERS[system.filter.method]
        assert self._filter.start is not None
        for name, value in self._filter.start(np.empty((system.members, 0))).items():
            parts.states.own.setdefault(name, np.full(parts.states.status.shape, float(value)))
        self._groups = list(parts.groups())

    @np.errstate(all="ignore")  # A weight of 0 has the logarithm -inf, and an overflow is a diverged run.
    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        assert snapshots is not None  # All its scores come from them.
        for index, group in self._groups:
            repeat, _ = index
            own = snapshots[index]
            self._forecaster.prepare(group, is_first_cycle=first == 0)
            for row, uniform in enumerate(uniforms(group.key, first, last).tolist()):
                self._cycle(group, self._parts.data[repeat], first + row, uniform, own, row)
        no_cycles = np.zeros((*self._parts.states.status.shape, 0, self._system.network.count))
        return Predictions(no_cycles, no_cycles)

    def _cycle(
        self, group: Group, data: RepeatData, cycle: int, uniform: float, snapshots: Snapshots, row: int
    ) -> None:
        """Take a group's running filters through one cycle, and fill that ``row`` of their snapshots."""
        system = self._system
        time = float(data.times[cycle])
        self._forecaster.forecast(group, cycle, int(data.steps[cycle]), time)
        group.last_cycle[group.running] = cycle
        snapshots.forecasts[:, row] = group.ensembles[:, : system.model.size]
        for f, predicted in self._operator.observe(group, time).items():
            snapshots.predicted[f, row, :, : system.members] = predicted.T
            if resampling := self.resample(group, f, data, cycle, predicted, uniform):
                snapshots.log_likelihood[f, row] = resampling.log_likelihood
        if system.filter.bounds:  # As with a Kalman filter, they hold at a time with no observations too.
            for f in group.running:
                system.filter.bounds.clip(members_of(group.ensembles[f, : system.model.size], system.members))
        snapshots.analyses[:, row] = group.ensembles[:, : system.model.size]

    def resample(
        self, group: Group, f: int, data: RepeatData, cycle: int, predicted: Array, uniform: float
    ) -> Resampling | None:
        """Replace filter f's particles by their copies. None means that nothing is observed, or that it has stopped."""
        log_weights = self._log_weights(group, f, data, cycle, predicted)
        if log_weights is None:
            return None
        resampling = self._filter.analyse(log_weights, uniform, {name: own[f] for name, own in group.own.items()})
        assert isinstance(resampling, Resampling)
        self._copy_ancestors(group, f, resampling.ancestors)
        for name, value in resampling.state.items() if cycle >= self._system.spinup else ():
            group.own[name][f] = value
        return resampling

    def _log_weights(self, group: Group, f: int, data: RepeatData, cycle: int, predicted: Array) -> Array | None:
        """Return filter f's log-weights (members,), or None if nothing is observed or the filter has to stop."""
        system = self._system
        observed = data.observations[cycle]
        is_present = ~np.isnan(observed)
        if not is_present.any():
            return None
        if not np.isfinite(predicted[:, is_present]).all():
            group.stop(f, DIVERGED, OPERATOR_GAVE_NAN.format(cycle=cycle))
            return None
        at = data.circumstances(system, group.settings[f], cycle)
        try:
            log_weights = self._measuring.log_likelihoods(observed, predicted, at)
        except DistributionError as error:
            group.stop(f, FAILED, error.failure)
            return None
        largest = float(log_weights.max())
        if math.isfinite(largest):
            return log_weights
        when = f"at cycle {cycle} (time {at.time:.10g})"
        if largest == -math.inf:
            group.stop(f, DIVERGED, f"Every particle has a weight of 0 {when}: none can give those observations.")
        else:
            group.stop(f, DIVERGED, f"A particle's log-density is {largest} {when}. An impossible value has -inf.")
        return None

    def _copy_ancestors(self, group: Group, f: int, ancestors: Array) -> None:
        """A particle is all that belongs to a member: its state, its noise, and a program's folder."""
        system = self._system
        particles = group.ensembles[f, :, : system.members]
        particles[...] = particles.take(ancestors, axis=1)
        if program := program_of(self._forecaster):
            program.copy_folders(group, f, ancestors)


def uniforms(key: Array, first: int, last: int) -> Array:
    """Return a uniform draw for each of the cycles ``range(first, last)``, which does not depend on the two ends."""
    numbers = range(first // _CYCLES_PER_STREAM, math.ceil(last / _CYCLES_PER_STREAM))
    generators = [streams.cycle_generator(key, CyclePurpose.RESAMPLING, number) for number in numbers]
    draws = np.concatenate([rng.random(_CYCLES_PER_STREAM) for rng in generators])
    return draws[first % _CYCLES_PER_STREAM :][: last - first]
