"""The functions that workers run for a nested estimate.

A run advances in *segments* of a few seconds, from one checkpoint to the next. Within a segment each group of inner
filters lives on one worker, in an :class:`Ensembles` that its tasks change in place. So only predictions travel to the
barrier, and only θ travels back. :func:`run_segment` runs the same kernels within one task.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nenkf_dask.execution.tasks import Block
from nenkf_dask.experiment.outputs import trajectories
from nenkf_dask.experiment.state import State
from nenkf_dask.experiment.tables import Table, joined
from nenkf_dask.experiment.window import Window
from nenkf_dask.filters.belief import Belief
from nenkf_dask.kernels.arrays import Array


class EnsemblesLostError(Exception):
    """A worker died with its ensembles, and Dask made them anew as they were at the segment's start."""


class Step(NamedTuple):
    """The outer filters after some outer cycles: the barrier's result. Each array has a row per repeat."""

    outer_cycle: int
    beliefs: Belief
    history: Table  # since the step before: theta, alive, and the trajectory averaged over the inner filters


class Saved(NamedTuple):
    """A group of inner filters at a segment's end."""

    state: State  # with a row per repeat
    seconds: float  # of arithmetic


class Ensembles:
    """A group of inner filters for several repeats, after ``at`` outer cycles. ``state`` has a row per repeat."""

    def __init__(
        self, block: Block, settings: Array, repeats: Sequence[int], group: range, state: State, at: int
    ) -> None:
        from nenkf_dask.experiment.batch import Batch

        assert block.system.estimator is not None
        self.estimator = block.system.estimator
        self.rows, self.outer_cycle, self.seconds = slice(group.start, group.stop), at, 0.0
        vectors, identities = np.tile(settings, (len(group), 1)), None if self.estimator.shared_noise else group
        self.batch = Batch(block.system, {r: block.courses[r] for r in repeats}, vectors, identities, state)

    def require(self, step: Step) -> None:
        """Make sure that these are the ensembles that led to ``step``."""
        if self.outer_cycle != step.outer_cycle:
            raise EnsemblesLostError


def inner_filters(ensembles: Ensembles, step: Step) -> Window:
    """Run K cycles, each filter with its own θ."""
    ensembles.require(step)
    estimator, batch, started = ensembles.estimator, ensembles.batch, time.perf_counter()
    first = step.outer_cycle * estimator.window
    ensembles.outer_cycle = -1  # should this task be cut short, the ensembles are of no use
    estimator.apply(step.beliefs["probes"][:, ensembles.rows], batch.settings)
    window = batch.advance(first, min(first + estimator.window, batch.system.cycles))
    ensembles.outer_cycle = step.outer_cycle + 1
    ensembles.seconds += time.perf_counter() - started
    return window


def outer_update(block: Block, step: Step, *groups: Window) -> Step:
    """The barrier: update each repeat's θ from the predictions of all its inner filters."""
    from nenkf_dask.experiment.barrier import Barrier

    estimator, window = block.system.estimator, Window(*(np.concatenate(part, 1) for part in zip(*groups, strict=True)))
    assert estimator is not None
    barrier = Barrier(estimator, step.beliefs, window)
    history = barrier.conclude(step.outer_cycle) | {"trajectory": np.full_like(window.trajectory[:, 0], np.nan)}
    for row, alive in enumerate(barrier.beliefs["alive"] if window.trajectory.size else ()):
        if alive.sum() >= estimator.quorum:
            history["trajectory"][row] = window.trajectory[row, alive].mean(axis=0)
    return Step(step.outer_cycle + 1, barrier.beliefs, history)


def _outer_cycles(ensembles: Ensembles, step: Step, count: int) -> Step:
    """The two functions above for ``count`` whole windows, in one kernel call. It cannot fill ``[output]``."""
    from nenkf_dask.experiment.barrier import Barrier

    estimator, batch, started = ensembles.estimator, ensembles.batch, time.perf_counter()
    window = Window.allocate(batch.system, len(batch.courses), estimator.filters, estimator.window)
    barrier = Barrier(estimator, step.beliefs, window)
    history = barrier.run(batch, step.outer_cycle, count) | {"trajectory": window.trajectory[:, 0]}
    ensembles.outer_cycle += count
    ensembles.seconds += (time.perf_counter() - started) * bool(count)
    return Step(ensembles.outer_cycle, barrier.beliefs, history)


def save(ensembles: Ensembles, step: Step) -> Saved:
    """A group's state, for the checkpoint."""
    ensembles.require(step)
    return Saved(ensembles.batch.state, ensembles.seconds)


def finish_segment(block: Block, repeats: Sequence[int], *steps: Step) -> tuple[Step, Table]:
    """A segment's last step, and what is stored of its outer cycles, with a row per repeat."""
    estimator, history = block.system.estimator, joined([step.history for step in steps], axis=1)
    assert estimator is not None
    first = (steps[-1].outer_cycle - history["theta"].shape[1]) * estimator.window
    pairs = zip(repeats, history["trajectory"], strict=True)
    traced = joined([trajectories(own[None], block.courses[repeat], first) for repeat, own in pairs])
    return steps[-1]._replace(history={}), {"theta": estimator.reported(history["theta"], history["alive"]), **traced}


def run_segment(
    block: Block, settings: Array, repeats: Sequence[int], state: State, step: Step, seconds: float
) -> tuple[tuple[Step, Table], Saved]:
    """A segment of about ``seconds`` with all the inner filters and the barrier in one task."""
    system, start, steps = block.system, step.outer_cycle, list[Step]()
    ensembles = Ensembles(block, settings, repeats, range(system.filters), state, start)
    last = ensembles.estimator.outer_cycles(system.cycles)
    whole = 0 if system.outputs else system.cycles // ensembles.estimator.window
    if start < whole:
        _outer_cycles(ensembles, step, 0)  # loads or compiles the kernel
    deadline = time.monotonic() + seconds
    while step.outer_cycle < last and (not steps or time.monotonic() < deadline):
        if step.outer_cycle < whole:  # at first one, and then as many as take a tenth of the segment
            fitting = 0.1 * seconds * (step.outer_cycle - start) / max(ensembles.seconds, 1e-9)
            step = _outer_cycles(ensembles, step, min(1 + int(fitting), whole - step.outer_cycle))
        else:
            step = outer_update(block, step, inner_filters(ensembles, step))
        steps.append(step)
    return finish_segment(block, repeats, *steps), save(ensembles, step)
