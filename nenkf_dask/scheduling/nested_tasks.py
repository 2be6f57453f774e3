"""The functions that workers run for a nested estimate.

A run advances in *segments* of a few seconds, from one checkpoint to the next. Within a segment each group of inner
filters lives on one worker, in a :class:`ResidentFilters` that its tasks change in place. So only predictions travel to
the barrier, and only θ travels back. :func:`run_segment` does the same work within one task.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scheduling.tasks import RunInputs
from nenkf_dask.simulation.batch import Batch, Window
from nenkf_dask.simulation.outer_loop import History, OuterState, conclude, run_window
from nenkf_dask.simulation.scoring import trajectories
from nenkf_dask.simulation.state import FilterStates


class EnsemblesLostError(Exception):
    """A worker died with its ensembles, and Dask made them anew as they were at the segment's start."""


@dataclass(frozen=True)
class OuterStep:
    """The barrier's result. A segment starts from one that has no history."""

    state: OuterState
    history: History | None = None


@dataclass(frozen=True)
class SegmentEnd:
    """The outer filters at a segment's end, and the store's variables over the segment, with a row for each repeat."""

    state: OuterState
    values: dict[str, Array]


@dataclass(frozen=True)
class SavedFilters:
    """A group of inner filters at a segment's end."""

    states: FilterStates
    seconds: float  # of arithmetic


class ResidentFilters:
    """A ``group`` of the inner filters of some repeats, after ``outer_cycle`` outer cycles."""

    def __init__(
        self,
        inputs: RunInputs,
        settings: Array,
        repeats: Sequence[int],
        group: range,
        states: FilterStates | None,
        outer_cycle: int,
    ) -> None:
        system = inputs.system
        assert system.estimator is not None
        data = {repeat: inputs.data[repeat] for repeat in repeats}
        identities = None if system.estimator.shared_noise else group
        self.batch = Batch(system, data, np.tile(settings, (len(group), 1)), identities, states)
        self.filters = slice(group.start, group.stop)
        self.outer_cycle: int | None = outer_cycle
        self.seconds = 0.0

    def require(self, step: OuterStep) -> None:
        """Make sure that these are the ensembles that led to ``step``."""
        if self.outer_cycle != step.state.outer_cycle:
            raise EnsemblesLostError


def inner_filters(resident: ResidentFilters, step: OuterStep) -> Window:
    """Run K cycles, each filter with its own θ."""
    resident.require(step)
    resident.outer_cycle = None  # Should this task be cut short, the ensembles are of no use.
    started = time.perf_counter()
    window = run_window(resident.batch, step.state, resident.filters)
    resident.seconds += time.perf_counter() - started
    resident.outer_cycle = step.state.outer_cycle + 1
    return window


def outer_update(inputs: RunInputs, step: OuterStep, *groups: Window) -> OuterStep:
    """This is the barrier. It updates each repeat's θ from the predictions of all its inner filters."""
    assert inputs.system.estimator is not None
    window = groups[0] if len(groups) == 1 else Window.concatenate(groups, axis=1)
    return OuterStep(*conclude(inputs.system.estimator, step.state, window))


def save(resident: ResidentFilters, step: OuterStep) -> SavedFilters:
    resident.require(step)
    return SavedFilters(resident.batch.saved_states(), resident.seconds)


def finish_segment(inputs: RunInputs, repeats: Sequence[int], *steps: OuterStep) -> SegmentEnd:
    system = inputs.system
    assert system.estimator is not None
    history = History.concatenate([step.history for step in steps if step.history], axis=1)
    first_cycle = (steps[0].state.outer_cycle - 1) * system.estimator.window
    parts = []
    for row, repeat in enumerate(repeats):
        own = history[row : row + 1]
        parts.append(trajectories(system, inputs.data[repeat], first_cycle, own.analysis_mean, own.analysis_spread))
    values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return SegmentEnd(steps[-1].state, values | {"theta": history.theta})


def run_segment(
    inputs: RunInputs,
    settings: Array,
    repeats: Sequence[int],
    states: FilterStates | None,
    step: OuterStep,
    seconds: float,
) -> tuple[SegmentEnd, SavedFilters]:
    """Run a segment of about ``seconds``, with all the inner filters and the barrier in one task."""
    outer = inputs.system.estimator
    assert outer is not None
    resident = ResidentFilters(inputs, settings, repeats, range(outer.filters), states, step.state.outer_cycle)
    deadline = time.monotonic() + seconds
    steps = []
    while True:
        step = outer_update(inputs, step, inner_filters(resident, step))
        steps.append(step)
        if step.state.outer_cycle == outer.outer_cycles or time.monotonic() >= deadline:
            return finish_segment(inputs, repeats, *steps), save(resident, step)
