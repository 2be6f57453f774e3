"""The functions that workers run for a nested estimate.

A run advances in *segments* of a few seconds, from one checkpoint to the next. Within a segment each group of inner
filters lives on one worker, in an :class:`Ensembles` that its tasks change in place. So only predictions travel to the
barrier, and only θ travels back. :func:`run_segment` makes the same calls within one task.
"""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nenkf_dask.execution.tasks import Block, trajectories
from nenkf_dask.experiment.estimator import Estimator
from nenkf_dask.filters.prior import Belief
from nenkf_dask.kernels.arrays import Array

if TYPE_CHECKING:
    from nenkf_dask.experiment.batch import Window

State = dict[str, Array]


class EnsemblesLostError(Exception):
    """A worker died with its ensembles, and Dask made them anew as they were at the segment's start."""


class Step(NamedTuple):
    """The outer filters after some outer cycles, with an entry per repeat: the barrier's result."""

    estimator: Estimator
    outer_cycle: int
    beliefs: list[Belief]
    traced: list[Array]  # the last window's trajectory, averaged over the inner filters


class Saved(NamedTuple):
    """A group of inner filters at a segment's end, with an entry per repeat."""

    states: list[State]
    scores: list[dict[str, Array]]
    seconds: float  # of arithmetic


class Ensembles:
    """A group of inner filters, for several repeats."""

    def __init__(
        self, block: Block, settings: Array, repeats: Sequence[int], group: range, states: list[State | None], at: int
    ) -> None:
        from nenkf_dask.experiment.batch import Batch

        self.system, self.rows, self.outer_cycle, self.seconds = block.system, slice(group.start, group.stop), at, 0.0
        vectors = np.tile(settings, (len(group), 1))
        identities = group if self.system.estimator and not self.system.estimator.shared_noise else None
        self.batches = [
            Batch(self.system, block.courses[repeat], repeat, vectors, identities, state)
            for repeat, state in zip(repeats, states, strict=True)
        ]

    def require(self, step: Step) -> None:
        """Make sure that these are the ensembles that led to ``step``."""
        if self.outer_cycle != step.outer_cycle:
            raise EnsemblesLostError


def inner_filters(ensembles: Ensembles, step: Step) -> "list[Window]":
    """Run K cycles, each filter with its own θ."""
    ensembles.require(step)
    estimator, started, windows = step.estimator, time.perf_counter(), []
    first = step.outer_cycle * estimator.window
    ensembles.outer_cycle = -1  # should this task be cut short, the ensembles are of no use
    for batch, belief in zip(ensembles.batches, step.beliefs, strict=True):
        batch.settings[:, estimator.places] = estimator.prior.natural(belief["probes"][ensembles.rows])[
            :, estimator.owners
        ]
        windows.append(batch.advance(first, min(first + estimator.window, ensembles.system.cycles)))
    ensembles.outer_cycle = step.outer_cycle + 1
    ensembles.seconds += time.perf_counter() - started
    return windows


def outer_update(step: Step, *groups: "list[Window]") -> Step:
    """The barrier: update each repeat's θ from the predictions of all its inner filters."""
    from nenkf_dask.experiment.outer_cycle import conclude_window

    beliefs, traced = [], []
    for belief, *windows in zip(step.beliefs, *groups, strict=True):
        window = windows[0] if len(windows) == 1 else windows[0]._make(map(np.concatenate, zip(*windows, strict=True)))
        beliefs.append(conclude_window(step.estimator, belief, window, step.outer_cycle))
        alive = beliefs[-1]["alive"]
        goes_on = window.trajectory.size and alive.sum() >= step.estimator.quorum
        traced.append(window.trajectory[alive].mean(axis=0) if goes_on else np.nan * window.trajectory[0])
    return Step(step.estimator, step.outer_cycle + 1, beliefs, traced)


def save(ensembles: Ensembles, step: Step) -> Saved:
    """Copy out a group's state for the checkpoint."""
    from nenkf_dask.experiment.batch import scores

    ensembles.require(step)
    states = [batch.state for batch in ensembles.batches]
    return Saved(states, [scores(ensembles.system, state) for state in states], ensembles.seconds)


def history(block: Block, repeats: Sequence[int], steps: Sequence[Step]) -> dict[str, Array]:
    """What is stored of a segment's outer cycles, with a row per repeat."""
    estimator, parts = steps[0].estimator, []
    for r, repeat in enumerate(repeats):
        traced = np.concatenate([step.traced[r] for step in steps])[None]
        theta = estimator.reported([step.beliefs[r] for step in steps])
        first = (steps[0].outer_cycle - 1) * estimator.window
        parts.append({"theta": theta[None], **trajectories(traced, block.courses[repeat], first)})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def finish_segment(block: Block, repeats: Sequence[int], *steps: Step) -> tuple[Step, dict[str, Array]]:
    """A segment's last step and its history."""
    return steps[-1], history(block, repeats, steps)


def run_segment(
    block: Block, settings: Array, repeats: Sequence[int], states: list[State | None], step: Step, seconds: float
) -> tuple[tuple[Step, dict[str, Array]], Saved]:
    """A segment of about ``seconds`` with all the inner filters and the barrier in one task."""
    ensembles = Ensembles(block, settings, repeats, range(step.estimator.filters), states, step.outer_cycle)
    last, deadline, steps = step.estimator.outer_cycles(block.system.cycles), time.monotonic() + seconds, list[Step]()
    while step.outer_cycle < last and (not steps or time.monotonic() < deadline):
        steps.append(step := outer_update(step, inner_filters(ensembles, step)))
    return finish_segment(block, repeats, *steps), save(ensembles, step)
