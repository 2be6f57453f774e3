"""A batch of filters on one repeat's data: the memory that the kernels run in, and the scores that come out."""

import math
from typing import Any

import numpy as np

from nenkf_dask.experiment import streams
from nenkf_dask.experiment.course import Course
from nenkf_dask.experiment.system import System
from nenkf_dask.experiment.window import Window
from nenkf_dask.filters import cycle, verification
from nenkf_dask.filters.observing import Network
from nenkf_dask.kernels.arrays import Array, aligned_zeros, kernel_ready, padded
from nenkf_dask.models.forecast import Dynamics
from nenkf_dask.models.settings import AMPLITUDE, FAILED, RUNNING

_SNAPSHOT_NUMBERS = 2**20  # ensembles are handed to NumPy in pieces of this size
_BLEW_UP = "The ensemble blew up."

State = dict[str, Array]  # a row per filter in each array


class Batch:
    """Filters that differ only in their settings vectors. ``state`` is all that they need in order to go on.

    ``identities`` numbers the inner filters of a run that does not share its draws. Otherwise all have the same.
    """

    def __init__(
        self,
        system: System,
        course: Course,
        repeat: int,
        settings: Array,
        identities: range | None = None,
        state: State | None = None,
    ) -> None:
        self._arguments = (system, course, repeat, settings, identities)
        self.system, self.repeat, self.settings = system, repeat, np.array(settings, float, order="C")
        model, members, count, estimator = system.model, system.members, len(settings), system.estimator
        shape = (count, model.variables + model.size, padded(members))
        groups = [(slice(i, i + 1), j) for i, j in enumerate(identities)] if identities else [(slice(count), 0)]
        self.state: State = {
            "ensembles": aligned_zeros(*shape),
            "status": np.zeros(count, np.int8),
            "reason": np.full(count, "", object),
            "sums": np.zeros((count, cycle.SUMS)),
            "crps": np.zeros((count, 2)),  # its sum, and the number of terms
            "ranks": np.zeros((count, (members + 1) * ("rank_histogram" in system.outputs))),
        }
        for name, array in (state or {}).items():
            self.state[name][...] = array
        for rows, identity in () if state else groups:
            first = course.first_ensemble(system, repeat, identity)
            self.state["ensembles"][rows, : model.variables] = first[:, np.arange(shape[2]) % members]
        keys = np.array([streams.key(system.seed, repeat, streams.FILTER_NOISE, identity) for _, identity in groups])
        self._filters = cycle.Filters(
            keys, self.state["ensembles"], self.settings, self.state["status"], self.state["sums"]
        )
        self._step = model.step(members)
        self._dynamics = Dynamics.allocate(model, self._step, members, count)
        full = bool(estimator and not estimator.diagonal)
        self._analysis = cycle.Analysis.allocate(
            self._dynamics,
            Network.allocate(system.observed, system.correlation, members, full),
            **{name: getattr(system, name) for name in ("localized", "periodic", "rotate", "update_noise")},
        )
        times, observations, truth = map(kernel_ready, (course.times, course.observations, course.truth))
        self._timeline = cycle.Timeline(kernel_ready(course.steps, np.intp), times, observations, truth, system.spinup)
        self._no_snapshots = np.zeros((count, 0, 0, 0))
        # Load or compile the kernel now, so that advance can be timed.
        self._run(1, 1, 1, Window.allocate(system, 0, count), self._no_snapshots, self._no_snapshots)

    def __reduce__(self) -> tuple[Any, ...]:
        """A batch holds addresses, so one that a worker spills to disk is built anew."""
        return Batch, (*self._arguments, self.state)

    def advance(self, first: int, last: int, window: Window | None = None) -> Window:
        """Run cycles ``first`` to ``last``, and fill ``window`` or a new one."""
        system, (filters, _, width) = self.system, self._filters.ensembles.shape
        window = window or Window.allocate(system, last - first, filters)
        if not system.outputs:
            self._run(first, first, last, window, self._no_snapshots, self._no_snapshots)
            return window
        stride = max(1, _SNAPSHOT_NUMBERS // self._filters.ensembles.size)
        for start in range(first, last, stride):
            end = min(start + stride, last)
            analyses = np.zeros((filters, end - start, system.model.size, width))
            forecasts = self._no_snapshots if len(self._timeline.truth) else np.zeros_like(analyses)
            self._run(first, start, end, window, forecasts, analyses)
            with np.errstate(all="ignore"):  # a filter that has blown up is not scored
                self._verify(forecasts, analyses, start, window.trajectory[:, start - first : end - first])
        return window

    def _run(self, origin: int, first: int, last: int, window: Window, forecasts: Array, analyses: Array) -> None:
        record, status = (
            cycle.Record(origin, window.innovations, window.covariances, forecasts, analyses),
            self._filters.status,
        )
        cycle.assimilate(self._dynamics, self._analysis, self._timeline, self._filters, first, last, record)
        if np.count_nonzero(status):
            window.status[:] = status
            for f in np.flatnonzero((status != RUNNING) & (self.state["reason"] == "")):
                address = self._filters.ensembles[f].ctypes.data
                self.state["reason"][f] = self._step.failures.pop(address) if status[f] == FAILED else _BLEW_UP

    def _verify(self, forecasts: Array, analyses: Array, first: int, trajectory: Array) -> None:
        """Verify the analysis against the truth or, with no truth, the forecast against the observations."""
        system, timeline, size = self.system, self._timeline, self.system.model.size
        members = analyses[..., : system.members]
        if trajectory.size:
            trajectory[:, :, 0], trajectory[:, :, 1] = members.mean(axis=-1), members.std(axis=-1, ddof=1)
        cycles = range(max(first, system.spinup), first + members.shape[1])
        if not cycles or system.outputs == {"trajectory"}:
            return
        if len(timeline.truth):
            members, target = members[:, cycles.start - first :], timeline.truth[cycles, :size]
        else:  # each member is observed with an error of its own, as the real state was
            count, target = len(system.observed), timeline.observations[cycles]
            generators = (streams.generator(system.seed, self.repeat, streams.RANKS, index) for index in cycles)
            draws = np.array([generator.standard_normal((count, system.members)) for generator in generators])
            errors = self.settings[:, None, AMPLITUDE + size : AMPLITUDE + size + count, None] * draws
            members = forecasts[:, cycles.start - first :, system.observed, : system.members] + errors
        for f, own in enumerate(members):
            own = np.ascontiguousarray(own)
            if "crps" in system.outputs:  # summed cycle by cycle, so that the bits do not depend on the pieces
                terms = np.stack(
                    [np.nansum(verification.crps(own, target), axis=1), (~np.isnan(target)).sum(axis=1)], 1
                )
                self.state["crps"][f] = np.vstack([self.state["crps"][f], terms]).cumsum(axis=0)[-1]
            if "rank_histogram" in system.outputs:
                self.state["ranks"][f] += verification.rank_counts(own, target)


def scores(system: System, state: State) -> dict[str, Array]:
    """Each filter's scores after the last cycle; NaN for those that did not get there."""
    sums, cycles = state["sums"], system.cycles - system.spinup
    truth = math.nan if system.initial is not None else 1.0
    with np.errstate(all="ignore"):
        results = {
            "rmse": truth * sums[:, cycle.ERROR] / cycles,
            "rmse_pooled": truth * np.sqrt(sums[:, cycle.SQUARED_ERROR] / cycles),
            "spread": sums[:, cycle.SPREAD] / cycles,
            "log_likelihood": sums[:, cycle.LOG_LIKELIHOOD].copy(),
            "crps": state["crps"][:, 0] / state["crps"][:, 1],
            "rank_histogram": state["ranks"].copy(),
        }
    for name in {"crps", "rank_histogram"} - system.outputs:
        del results[name]
    for values in results.values():
        values[state["status"] != RUNNING] = math.nan
    return results
