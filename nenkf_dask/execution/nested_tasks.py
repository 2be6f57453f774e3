"""The functions that workers run for a nested estimate.

A run advances in *segments* of a few seconds, from one checkpoint to the next. Within a segment each group of inner
filters lives on one worker, in an :class:`Ensembles` that its tasks change in place. So only predictions travel to the
barrier, and only θ travels back. :func:`run_segment` makes the same calls within one task.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nenkf_dask.execution.tasks import Block
from nenkf_dask.experiment.outputs import trajectories
from nenkf_dask.experiment.state import State
from nenkf_dask.experiment.tables import joined, selected
from nenkf_dask.experiment.window import Window
from nenkf_dask.filters.belief import Belief
from nenkf_dask.kernels.arrays import Array


class EnsemblesLostError(Exception):
    """A worker died with its ensembles, and Dask made them anew as they were at the segment's start."""


class Step(NamedTuple):
    """The outer filters after some outer cycles: the barrier's result. Each array has a row per repeat."""

    outer_cycle: int
    beliefs: Belief
    traced: Array | None = None  # the last window's trajectory, averaged over the inner filters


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
    from nenkf_dask.experiment.outer_cycle import conclude_window

    estimator = block.system.estimator
    assert estimator is not None
    windows = (
        groups[0] if len(groups) == 1 else Window(*(np.concatenate(part, 1) for part in zip(*groups, strict=True)))
    )
    traced = np.full_like(windows.trajectory[:, 0], np.nan) if windows.trajectory.size else None
    new = Step(step.outer_cycle + 1, {name: array.copy() for name, array in step.beliefs.items()}, traced)
    for row in range(len(windows.status)):
        belief, window = selected(new.beliefs, row), windows.row(row)
        conclude_window(estimator, belief, window, step.outer_cycle)
        if traced is not None and belief["alive"].sum() >= estimator.quorum:
            traced[row] = window.trajectory[belief["alive"]].mean(axis=0)
    return new


def save(ensembles: Ensembles, step: Step) -> Saved:
    """Copy out a group's state for the checkpoint."""
    ensembles.require(step)
    return Saved(ensembles.batch.state, ensembles.seconds)


def finish_segment(block: Block, repeats: Sequence[int], *steps: Step) -> tuple[Step, dict[str, Array]]:
    """A segment's last step, and what is stored of its outer cycles, with a row per repeat."""
    estimator = block.system.estimator
    assert estimator is not None
    theta, alive = (np.array([step.beliefs[name] for step in steps]).swapaxes(0, 1) for name in ("theta", "alive"))
    history = {"theta": estimator.reported(theta, alive)}
    if pieces := [step.traced for step in steps if step.traced is not None]:
        first, traced = (steps[0].outer_cycle - 1) * estimator.window, np.concatenate(pieces, axis=1)
        history |= joined(
            [trajectories(own[None], block.courses[r], first) for r, own in zip(repeats, traced, strict=True)]
        )
    return steps[-1], history


def run_segment(
    block: Block, settings: Array, repeats: Sequence[int], state: State, step: Step, seconds: float
) -> tuple[tuple[Step, dict[str, Array]], Saved]:
    """A segment of about ``seconds`` with all the inner filters and the barrier in one task."""
    ensembles = Ensembles(block, settings, repeats, range(block.system.filters), state, step.outer_cycle)
    last, deadline = ensembles.estimator.outer_cycles(block.system.cycles), time.monotonic() + seconds
    steps: list[Step] = []
    while step.outer_cycle < last and (not steps or time.monotonic() < deadline):
        steps.append(step := outer_update(block, step, inner_filters(ensembles, step)))
    return finish_segment(block, repeats, *steps), save(ensembles, step)
