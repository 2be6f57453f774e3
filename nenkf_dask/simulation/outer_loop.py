"""One outer cycle of a nested estimate: the inner filters run for a window, and then the outer filter updates θ.

The two halves are :func:`run_window` and :func:`conclude`. They may run in one process, or as tasks on many workers
with the second as the barrier. A run goes on for as long as a quorum of its inner filters does.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators.interface import Belief, Predictions
from nenkf_dask.estimators.screening import FilterHealth, screen, without_rejected
from nenkf_dask.experiment.systems.outer_filter import OuterFilter
from nenkf_dask.filters.status import RUNNING
from nenkf_dask.simulation.batch import Batch, Window
from nenkf_dask.streams import Purpose


@dataclass(frozen=True)
class OuterState:
    """The outer filters of some repeats, after ``outer_cycle`` outer cycles. The arrays have a row for each repeat."""

    outer_cycle: int
    belief: Belief
    health: FilterHealth

    @classmethod
    def at_prior(cls, outer: OuterFilter, seed: int, repeat: int) -> Self:
        rng = streams.generator(seed, repeat, Purpose.PRIOR)
        updates = outer.outer_cycles - outer.warmup
        belief = outer.method.start(outer.prior, rng, outer.filters, updates, **outer.options)
        health = FilterHealth(alive=np.ones(outer.filters, bool), strikes=np.zeros(outer.filters, int))
        return cls(0, belief[None], health[None])

    @classmethod
    def concatenate(cls, states: list[Self]) -> Self:
        belief = Belief.concatenate([state.belief for state in states])
        return cls(states[0].outer_cycle, belief, FilterHealth.concatenate([state.health for state in states]))

    def of_repeat(self, row: int) -> "OuterState":
        rows = slice(row, row + 1)
        return OuterState(self.outer_cycle, self.belief[rows], self.health[rows])

    def has_quorum(self, outer: OuterFilter) -> Array:
        """Return a mask of the repeats that go on."""
        return self.health.alive.sum(axis=1) >= outer.quorum

    def reported_theta(self, outer: OuterFilter) -> Array:
        """Return θ (repeats, filters, parameters) in its own units. It is NaN for lost filters and ended runs."""
        shown = self.health.alive & self.has_quorum(outer)[:, None]
        return np.where(shown[..., None], outer.prior.natural(self.belief.theta), np.nan)


@dataclass(frozen=True)
class History(ArrayRecord):
    """What is stored of some outer cycles."""

    theta: Array  # (repeats, outer cycles, filters, parameters)
    analysis_mean: Array  # (repeats, cycles, size): the mean over the inner filters, or no cycles
    analysis_spread: Array


def run_window(batch: Batch, state: OuterState, filters: slice) -> Window:
    """Run the next K cycles of a batch that holds these ``filters`` of each repeat, each with its own θ."""
    outer = batch.system.estimator
    assert outer is not None
    outer.put_theta(state.belief.probes[:, filters], batch.settings)
    first = state.outer_cycle * outer.window
    return batch.advance(first, min(first + outer.window, batch.system.cycles))


@np.errstate(all="ignore")  # The predictions of a filter that has blown up may hold anything.
def conclude(outer: OuterFilter, state: OuterState, window: Window) -> tuple[OuterState, History]:
    """End an outer cycle, given the window of all the inner filters."""
    has_ended = ~state.has_quorum(outer)
    alive = state.health.alive & ((window.status == RUNNING) | has_ended[:, None])
    health = FilterHealth(alive, state.health.strikes)
    belief = state.belief
    if state.outer_cycle >= outer.warmup:
        predictions = window.predictions
        used, health = screen(predictions, health, outer.method.tolerated_distance, outer.quorum)
        if outer.reject < np.inf:
            predictions = without_rejected(predictions, used, outer.reject)
        belief = _updated(outer, belief, predictions, used, health.alive)
    new = OuterState(state.outer_cycle + 1, belief, health)
    history = History(
        theta=new.reported_theta(outer)[:, None],
        analysis_mean=_mean_over_filters(window.analysis_mean, new, outer),
        analysis_spread=_mean_over_filters(window.analysis_spread, new, outer),
    )
    return new, history


def _updated(outer: OuterFilter, belief: Belief, predictions: Predictions, used: Array, alive: Array) -> Belief:
    """Update θ, and then let it walk to the next window if it drifts.

    A repeat keeps its old belief if too few of its filters are used, or if its algebra fails.
    """
    if (used.sum(axis=1) >= outer.quorum).all():
        with suppress(np.linalg.LinAlgError):  # Absurd predictions can leave a matrix singular to rounding.
            new = outer.method.update(belief, predictions, used, outer.prior)
            if outer.drift and outer.method.walk:
                new = outer.method.walk(new, alive, outer.prior, outer.drift)
            if np.isfinite(new.theta).all() and np.isfinite(new.probes).all():
                return new
    if len(used) == 1:
        return belief
    # Some repeat cannot be updated, so each is tried alone.
    rows = [slice(repeat, repeat + 1) for repeat in range(len(used))]
    return Belief.concatenate([_updated(outer, belief[row], predictions[row], used[row], alive[row]) for row in rows])


def _mean_over_filters(values: Array, state: OuterState, outer: OuterFilter) -> Array:
    """Average (repeats, filters, cycles, size) over the filters that are alive. A run that has ended gets NaN."""
    if values.size == 0:
        return values[:, 0]
    means = np.full_like(values[:, 0], np.nan)
    for repeat in np.flatnonzero(state.has_quorum(outer)):
        means[repeat] = values[repeat, state.health.alive[repeat]].mean(axis=0)
    return means
