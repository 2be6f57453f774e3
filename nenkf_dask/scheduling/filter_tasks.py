"""The function that workers run for grid points and for a strategy's runs.

A short run is done within one task. A long one comes back unfinished after a few seconds, and goes on in the next.
"""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, named_under, under
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.status import FAILED
from nenkf_dask.scheduling.tasks import OUTCOMES, RunInputs
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.predicting_cycle import handed_on
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.scoring import scores_of_filters, trajectories
from nenkf_dask.simulation.state import FilterStates
from nenkf_dask.simulation.stretches import stretches


@dataclass(frozen=True)
class PausedRun:
    """A run between two tasks."""

    cycle: int  # the next one
    truth_digest: str  # of the nature run that it has been following
    states: FilterStates  # of one filter, as (1, ...)

    def checkpoint(self) -> dict[str, Array]:
        arrays = under("state.", self.states.arrays())
        return arrays | {"cycle": np.array(self.cycle), "truth": np.array(self.truth_digest)}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> Self:
        return cls(int(arrays["cycle"]), str(arrays["truth"]), FilterStates.from_arrays(named_under("state.", arrays)))


@dataclass(frozen=True)
class BatchOrder:
    """Runs of one repeat that share their random draws, and that have all come to the same cycle."""

    keys: Array  # (runs,): the numbers by which the driver knows them
    rows: Array  # (runs,): their rows among the task's settings
    repeat: int
    stream: int
    first: int  # the cycle to begin with
    states: FilterStates | None  # (runs, ...), or None at the first cycle


@dataclass(frozen=True)
class Advance:
    """What a task has done for some runs."""

    keys: Array  # (runs,)
    cycles: range
    values: dict[str, Array]  # the store's variables: the trajectories of these cycles, and at the end all the others
    states: FilterStates | None  # (runs, ...) if they have not come to the end
    failed_at: Array  # (runs,): the last cycle of each run that has failed, and infinity for the others

    @property
    def reasons(self) -> Array:
        return self.states.reason if self.states else self.values["reason"]

    def only(self, rows: Array) -> "Advance":
        """Keep the runs of a mask (runs,)."""
        values = {name: array[rows] for name, array in self.values.items()}
        return Advance(self.keys[rows], self.cycles, values, self.states and self.states[rows], self.failed_at[rows])


def run_filters(
    inputs: RunInputs,
    settings: Array,
    orders: list[BatchOrder],
    wants_outputs: bool,
    seconds: float,
    cycle_seconds: float | None,
    enlargement: int = 1,
) -> tuple[list[Advance], float]:
    """Carry out as many orders as fit into about ``seconds``. Returns what was done, and the seconds of arithmetic.

    ``cycle_seconds`` is what one cycle of one filter took in an earlier task. The filters have ``enlargement`` times
    the experiment's members.
    """
    system = inputs.system if wants_outputs else inputs.system.without_outputs()
    system = system.enlarged(enlargement)
    advances = []
    used = 0.0
    for order in orders:
        data = inputs.data[order.repeat]
        states = order.states[None] if order.states else None
        identities = range(order.stream, order.stream + 1)
        batch = Batch(system, {order.repeat: data}, settings[order.rows], identities, states)
        started = time.perf_counter()
        advances.append(_advance(system, data, batch, order, seconds - used, cycle_seconds))
        latest = time.perf_counter() - started
        used += latest
        if used + latest > seconds:  # The next one would be cut short, and need a checkpoint.
            break
    return _joined(advances, system), used


def _advance(
    system: System, data: RepeatData, batch: Batch, order: BatchOrder, seconds: float, cycle_seconds: float | None
) -> Advance:
    means = []
    spreads = []
    last = order.first
    guess = cycle_seconds and cycle_seconds * len(order.keys)
    for stretch in stretches(range(order.first, system.cycles), seconds, guess, batch.block):
        window = batch.advance(stretch.start, stretch.stop)
        means.append(window.analysis_mean[0])
        spreads.append(window.analysis_spread[0])
        last = stretch.stop
    cycles = range(order.first, last)
    values = trajectories(system, data, order.first, np.concatenate(means, axis=1), np.concatenate(spreads, axis=1))
    states = batch.states[0]
    failed_at = np.where(states.status == FAILED, states.last_cycle, np.inf)
    if last < system.cycles:
        return Advance(order.keys, cycles, values, batch.saved_states()[0], failed_at)
    values |= handed_on(states) if system.prediction else scores_of_filters(system, states)
    values["status"] = np.array([OUTCOMES[status] for status in states.status], np.int8)
    values["reason"] = states.reason
    return Advance(order.keys, cycles, values, None, failed_at)


def _joined(advances: list[Advance], system: System) -> list[Advance]:
    """Make one advance of the runs that went from start to end, which is less work for the driver."""
    all_cycles = range(system.cycles)
    whole = [advance for advance in advances if advance.cycles == all_cycles]
    if len(whole) < 2:
        return advances
    keys = np.concatenate([advance.keys for advance in whole])
    values = {name: np.concatenate([advance.values[name] for advance in whole]) for name in whole[0].values}
    failed_at = np.concatenate([advance.failed_at for advance in whole])
    others = [advance for advance in advances if advance.cycles != all_cycles]
    return [Advance(keys, all_cycles, values, None, failed_at), *others]
