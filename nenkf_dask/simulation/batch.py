"""A *batch*: filters that differ only in their settings vectors, run side by side for one or more repeats."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.divergence import blown_up_variables
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING
from nenkf_dask.observations.measuring import DistributionError
from nenkf_dask.scores.interface import own_or
from nenkf_dask.simulation import scoring
from nenkf_dask.simulation.cycle import Cycler, NumpyCycler
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.forecasters import forecaster_of
from nenkf_dask.simulation.particle_cycle import ParticleCycler
from nenkf_dask.simulation.predicting_cycle import PredictingCycler
from nenkf_dask.simulation.program_forecast import program_of
from nenkf_dask.simulation.recording import Snapshots
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.side_runs import SIDE_RUNS
from nenkf_dask.simulation.state import BatchParts, FilterStates, members_of
from nenkf_dask.simulation.static_states import add_static_states
from nenkf_dask.streams import Purpose

_SNAPSHOT_NUMBERS = 2**20  # A long run is cut into pieces whose snapshots hold about this many.
_NEAR_ZERO = 1e-4  # of the largest observation
_CYCLES_TAKEN_AGAIN = 32


@dataclass(frozen=True)
class Window(ArrayRecord):
    """What a batch hands on from some cycles, as (repeats, filters, ...). The ensembles stay where they are."""

    status: Array
    innovations: Array  # This and the next are those of Predictions.
    covariances: Array
    analysis_mean: Array  # (repeats, filters, cycles, size), with no cycles unless the trajectory is kept
    analysis_spread: Array

    @property
    def predictions(self) -> Predictions:
        return Predictions(self.innovations, self.covariances)


class Batch:
    """A filter for each row of ``settings`` (filters, numbers) and each repeat of ``data``.

    It goes on from a copy of ``states``, or else starts at the first cycle. The filters of a repeat have common
    random numbers, unless ``identities`` gives each one the number of a stream of its own. With a single number they
    all use that stream. ``numpy_only`` turns off every fast path.
    """

    def __init__(
        self,
        system: System,
        data: Mapping[int, RepeatData],
        settings: Array,
        identities: range | None = None,
        states: FilterStates | None = None,
        numpy_only: bool = False,
    ) -> None:
        self.system = system
        self.data = data
        self.settings = np.tile(np.asarray(settings, float), (len(data), 1, 1))  # (repeats, filters, numbers)
        self.states = FilterStates.empty(system, len(data), len(settings))
        self._arguments = (system, data, settings, identities, self.states, numpy_only)
        identities = identities or range(1)
        self._identities = identities
        self._smallest_safe_errors = np.array([[_NEAR_ZERO * repeat.error_scale] for repeat in data.values()])
        if states is None:
            self._draw_first_ensembles(identities)
            add_static_states(system, data, self.settings, self.states)
        else:
            self.states.own.update({name: np.empty(array.shape) for name, array in states.own.items()})
            self.states.extras.update({name: np.empty(array.shape) for name, array in states.extras.items()})
            self.states[...] = states
        parts = BatchParts(system, list(data.values()), self.settings, self._keys(Purpose.FILTER_NOISE), self.states)
        is_plain = numpy_only or not system.compiled
        self._cycler = _cycler_of(parts, is_plain)
        self._other_scores = [each for each in system.scores if each.terms and each.name not in self._cycler.own_scores]
        side_runs = [SIDE_RUNS[name] for name in system.score_names if name in SIDE_RUNS]
        self._side_runs = [kind(parts, _forecaster_of(parts, is_plain), self._keys) for kind in side_runs]

    def _keys(self, purpose: Purpose) -> Array:
        """Return the key of each group's streams for a purpose, as (repeats, groups, 2)."""
        return np.array([[streams.key(self.system.seed, r, purpose, j) for j in self._identities] for r in self.data])

    def __reduce__(self) -> tuple[Any, ...]:
        """The kernels hold memory addresses, so a batch that a worker spills to disk is built anew."""
        self.saved_states()
        return Batch, self._arguments

    def saved_states(self) -> FilterStates:
        """Return the states, with all that they need in order to go on elsewhere."""
        if program := program_of(self._cycler.forecaster):
            program.archive_folders()
        return self.states

    def advance(self, first: int, last: int) -> Window:
        """Run the cycles ``range(first, last)``."""
        at_risk = self._has_errors_near_zero()
        if not at_risk.any():
            return self._advance(first, last)
        before = self.states.copy()
        window = self._advance(first, last)
        for r, f in np.argwhere(at_risk & (before.status == RUNNING) & (self.states.status == DIVERGED)):
            own = (slice(r, r + 1), slice(f, f + 1))
            repeat = list(self.data)[r]
            stream = self._identities[f % len(self._identities)]
            data = {repeat: self.data[repeat]}
            again = Batch(self.system, data, self.settings[own][0], range(stream, stream + 1), before[own], True)
            window[own] = again.advance(first, last)
            self.states[own] = again.states
        return window

    @property
    def block(self) -> int | None:
        """If it matters where a run is cut: the cycles that have to be advanced at a time, no more and no fewer."""
        return _CYCLES_TAKEN_AGAIN if self._has_errors_near_zero().any() else None

    def _has_errors_near_zero(self) -> Array:
        """Mark the (repeats, filters) that the compiled analysis may lose to rounding. NumPy then takes them again.

        That analysis squares the ratio of spread to error, which goes wrong where two observations say the same.
        """
        if self._cycler.forecaster is not None:
            return np.zeros(1, bool)
        return self.settings[..., self.system.filter.observation_std.places].min(axis=-1) < self._smallest_safe_errors

    def _advance(self, first: int, last: int) -> Window:
        if self._other_scores or self._side_runs or self.system.keeps_trajectory:
            window = self._advance_with_snapshots(first, last)
        else:
            no_trajectory = np.zeros((*self.states.status.shape, 0, self.system.model.size))
            window = self._window(self._cycler.run(first, last, None), no_trajectory, no_trajectory)
        if last == self.system.cycles:
            self._compare_at_end()
        return window

    @property
    def seconds_of_comparing(self) -> float:
        return sum(referee.seconds for referee in self._cycler.referees)

    def _compare_at_end(self) -> None:
        """Compare compiled code with Python on each filter's last states. Raises DifferenceError."""
        model = self.system.model
        end_time = float(next(iter(self.data.values())).times[self.system.cycles - 1])
        for referee in (referee for referee in self._cycler.referees if referee.compares):
            t = end_time if referee.is_operator else float(model.step_times(1, end_time)[0])
            for r, f in np.argwhere(self.states.status == RUNNING):
                ensemble = members_of(self.states.ensembles[r, f], self.system.members)
                referee.check(ensemble[:, : model.variables], ensemble[:, model.variables :], self.settings[r, f], t)

    def _advance_with_snapshots(self, first: int, last: int) -> Window:
        system = self.system
        repeats, filters = self.states.status.shape
        mean = np.zeros((repeats, filters, last - first if system.keeps_trajectory else 0, system.model.size))
        spread = np.zeros_like(mean)
        predictions = []
        for cycles in self._pieces(first, last):
            snapshots = Snapshots.empty(system, (repeats, filters, len(cycles)))
            predictions.append(self._cycler.run(cycles.start, cycles.stop, snapshots))
            with np.errstate(all="ignore"):  # A filter that has blown up is not scored.
                self._score(cycles, snapshots)
                for side_run in self._side_runs:
                    side_run.follow(cycles)
                if system.keeps_trajectory:
                    members = snapshots.analyses[..., : system.members]
                    rows = slice(cycles.start - first, cycles.stop - first)
                    mean[:, :, rows] = members.mean(axis=-1)
                    spread[:, :, rows] = np.sqrt(own_or(snapshots.analysis_variance, members.var(axis=-1, ddof=1)))
        return self._window(Predictions.concatenate(predictions, axis=2), mean, spread)

    def _pieces(self, first: int, last: int) -> Iterator[range]:
        """Cut some cycles where their snapshots would grow too large, and where a side run needs the analysis."""
        at_once = max(1, _SNAPSHOT_NUMBERS // self.states.ensembles.size)
        while first < last:
            stop = min(first + at_once, last, *(side_run.next_pause(first) for side_run in self._side_runs))
            yield range(first, stop)
            first = stop

    def _score(self, numbers: range, snapshots: Snapshots) -> None:
        """Add to the totals of the scores that the cycler does not compute itself."""
        system = self.system
        if not self._other_scores or numbers.stop <= system.spinup:
            return
        scored = range(max(numbers.start, system.spinup), numbers.stop)
        after_spinup = slice(scored.start - numbers.start, None)
        for r, (repeat, data) in enumerate(self.data.items()):
            for f in np.flatnonzero(self.states.status[r] == RUNNING):
                own = snapshots[r, f, after_spinup]
                cycles = scoring.cycles_of(system, repeat, data, self.settings[r, f], scored, own)
                try:
                    for score in self._other_scores:
                        totals = self.states.totals[score.name]
                        totals[r, f] = scoring.add_terms(score, totals[r, f, ...], cycles)
                except DistributionError as error:
                    self.states.status[r, f] = FAILED
                    self.states.reason[r, f] = error.failure

    def _window(self, predictions: Predictions, mean: Array, spread: Array) -> Window:
        if self.states.status.any():
            self._explain_divergences()
        return Window(self.states.status.copy(), predictions.innovations, predictions.covariances, mean, spread)

    def _explain_divergences(self) -> None:
        states = self.states
        times = next(iter(self.data.values())).times
        for r, f in np.argwhere((states.status == DIVERGED) & (states.reason == "")):
            cycle = states.last_cycle[r, f]
            ensemble = members_of(states.ensembles[r, f, : self.system.model.variables], self.system.members)
            where = blown_up_variables(ensemble)
            states.reason[r, f] = f"The ensemble blew up at cycle {cycle} (time {times[cycle]:.10g}), in {where}."

    def _draw_first_ensembles(self, identities: range) -> None:
        system = self.system
        # The spare columns repeat members, so that they stay on the model's attractor.
        columns = np.arange(self.states.ensembles.shape[-1]) % system.members
        for r, (repeat, data) in enumerate(self.data.items()):
            groups = zip(identities, np.split(self.settings[r], len(identities)), strict=True)
            ensembles = np.concatenate([data.first_ensemble(system, repeat, j, settings) for j, settings in groups])
            self.states.ensembles[r, :, : system.model.variables] = ensembles[:, columns].mT


def _cycler_of(parts: BatchParts, is_plain: bool) -> Cycler:
    if parts.system.prediction:
        return PredictingCycler(parts, _forecaster_of(parts, is_plain))
    if parts.system.filter.resamples:
        return ParticleCycler(parts, _forecaster_of(parts, is_plain))
    if is_plain:
        return NumpyCycler(parts, _forecaster_of(parts, is_plain))
    from nenkf_dask.simulation.fast_paths import fastest_cycler  # Only a worker should start numba.

    return fastest_cycler(parts)


def _forecaster_of(parts: BatchParts, is_plain: bool) -> Forecaster:
    _, group = next(parts.groups())
    return forecaster_of(parts.system, group.settings, is_plain)
