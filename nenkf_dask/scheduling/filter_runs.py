"""The work unit for runs of plain filters: one task if they are short, and a chain of tasks if they are long."""

import copy
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.doubts import Doubts, Failure
from nenkf_dask.scheduling.filter_tasks import Advance, BatchOrder, PausedRun, run_filters
from nenkf_dask.scheduling.remote_inputs import RemoteInputs
from nenkf_dask.scheduling.tasks import NatureReport
from nenkf_dask.scheduling.work_unit import Job, WorkUnit
from nenkf_dask.simulation.state import FilterStates


@dataclass(frozen=True)
class Runs(ArrayRecord):
    """Each array is (runs,)."""

    key: Array  # a number that tells it from the other runs of its owner
    row: Array  # of its settings
    repeat: Array
    stream: Array  # of its random draws


class FilterRuns(WorkUnit):
    """Some ``runs``, with their ``settings`` (rows, numbers). Subclasses say what becomes of the results.

    ``paused`` holds the owner's runs that have begun and not ended, by their keys, and is kept up to date.
    """

    task_name: str  # as the dashboard shows it
    wants_outputs = True  # those of the experiment's [output] table
    enlargement = 1  # The filters have this many times the experiment's members.

    def __init__(
        self, job: Job, remote_inputs: RemoteInputs, settings: Array, runs: Runs, paused: dict[int, PausedRun]
    ) -> None:
        super().__init__(job, remote_inputs)
        self.settings = settings
        self.runs = runs  # that have yet to end
        self.paused = paused

    @abstractmethod
    def record(self, advance: Advance) -> None:
        """Take up what a task has done. If the runs have not ended, ``paused`` already has them."""

    @abstractmethod
    def fail(self, keys: Array, reason: str) -> None:
        """End runs that cannot be computed."""

    def forget(self, key: int) -> None:
        """Drop a run's checkpoint, and with it the work that led there."""
        self.paused.pop(key, None)

    def finished(self) -> bool:
        return len(self.runs.key) == 0

    async def advance(self, inputs: Future, natures: dict[int, NatureReport]) -> None:
        for repeat, nature in natures.items():
            if nature.failure:
                self._fail(self.runs.repeat == repeat, nature.failure)
        if self.finished():
            return
        job = self.job
        orders = self._orders(natures)
        seconds = packing.segment_seconds(self.system, len(orders[0].keys) * self.enlargement, job.pool.threads)
        cycle_seconds = job.cycle_seconds.get(self.remote_inputs.variant.first_point)
        cycle_seconds = cycle_seconds and cycle_seconds * self.enlargement
        arguments = (inputs, self.settings, orders, self.wants_outputs, seconds, cycle_seconds, self.enlargement)
        worker, (advances, used) = await job.pool.attempt(self.doubts, self.task_name, run_filters, *arguments)
        advances = self._without_doubtful_runs(advances, worker)
        if cycles := sum(len(advance.keys) * len(advance.cycles) for advance in advances):
            self.note_timing(used, cycles * self.enlargement, tasks=1)
        for advance in advances:
            self._take_up(advance, natures)

    def _without_doubtful_runs(self, advances: list[Advance], worker: str) -> list[Advance]:
        """Drop the runs whose failures do not count yet. They stay as they were, for another worker to try."""
        failures = []
        has_worked = False
        for advance in advances:
            has_failed = np.isfinite(advance.failed_at)
            has_worked |= bool((advance.failed_at > advance.cycles.start + 1).any())
            for row in np.flatnonzero(has_failed):
                cycle = int(advance.failed_at[row])
                failures.append(Failure(int(advance.keys[row]), worker, cycle, advance.reasons[row]))
            if self.doubts.runs:
                for key in advance.keys[~has_failed].tolist():
                    self.doubts.note_progress(key, worker, advance.cycles.stop - 1 if advance.states else math.inf)
        doubtful = [failure.run for failure in self.doubts.uncounted(failures, [worker] if has_worked else [])]
        if not doubtful:
            return advances
        kept = [advance.only(~np.isin(advance.keys, np.array(doubtful))) for advance in advances]
        return [advance for advance in kept if len(advance.keys)]

    async def give_up(self, reason: str) -> None:
        """Run each half of the settings by itself, and so on, so that only a row that is at fault fails."""
        rows = np.unique(self.runs.row)
        if len(rows) == 1:
            self._fail(self.runs.row == rows[0], reason)
            return
        for half in np.array_split(rows, 2):
            unit = copy.copy(self)
            unit.doubts = Doubts(self.job.pool.roster)
            unit.runs = self.runs[np.isin(self.runs.row, half)]
            await unit.run()
        self.runs = self.runs[:0]

    def _orders(self, natures: dict[int, NatureReport]) -> list[BatchOrder]:
        """Put the runs in batches. Those that have begun come first, so that few are unfinished at any time."""
        runs = self.runs
        batches: dict[tuple[int, int, int], list[int]] = {}
        for i, (key, repeat, stream) in enumerate(np.column_stack([runs.key, runs.repeat, runs.stream]).tolist()):
            if key in self.paused and self.paused[key].truth_digest != natures[repeat].digest:
                self.forget(key)  # A truth with unseeded randomness has come out anew.
            first = self.paused[key].cycle if key in self.paused else 0
            batches.setdefault((first, repeat, stream), []).append(i)
        orders = []
        for (first, repeat, stream), own in sorted(batches.items(), key=lambda batch: batch[0][0] == 0):
            keys = runs.key[own]
            states = self._paused_states(keys) if first else None
            orders.append(BatchOrder(keys, runs.row[own], repeat, stream, first, states))
        return orders

    def _paused_states(self, keys: Array) -> FilterStates:
        """Join the states of paused runs. The checkpoint of an earlier release may lack a score."""
        system = self.system if self.wants_outputs else self.system.without_outputs()
        return FilterStates.concatenate([self.paused[key].states.with_totals_of(system) for key in keys.tolist()])

    def _take_up(self, advance: Advance, natures: dict[int, NatureReport]) -> None:
        is_own = np.isin(self.runs.key, advance.keys)
        if advance.states:
            digest = natures[self.runs.repeat[is_own][0]].digest
            for i, key in enumerate(advance.keys.tolist()):
                self.paused[key] = PausedRun(advance.cycles.stop, digest, advance.states[i : i + 1])
        else:
            self.runs = self.runs[~is_own]
            for key in advance.keys.tolist() if advance.cycles.start else ():
                del self.paused[key]
        self.record(advance)

    def _fail(self, which: Array, reason: str) -> None:
        keys = self.runs.key[which]
        self.runs = self.runs[~which]
        for key in keys.tolist():
            self.forget(key)
        if len(keys):
            self.fail(keys, reason)
