"""Nested estimates: a task per inner filter per outer cycle, with the outer update as the barrier.

Each segment is one small graph that starts from the last checkpoint. So the scheduler never holds a long history, and
a lost worker costs one segment.
"""

import copy
import math
import time
from collections import defaultdict
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Future

from nenkf_dask import __version__
from nenkf_dask.clusters.workers import run_task
from nenkf_dask.filters.status import FAILED, RUNNING
from nenkf_dask.scheduling import nested_tasks, packing
from nenkf_dask.scheduling.doubts import Failure
from nenkf_dask.scheduling.nested_run import NestedRun
from nenkf_dask.scheduling.nested_tasks import OuterStep, SavedFilters, SegmentEnd
from nenkf_dask.scheduling.pool import WHOLE_TASK, Pool
from nenkf_dask.scheduling.remote_inputs import RemoteInputs
from nenkf_dask.scheduling.tasks import NatureReport
from nenkf_dask.scheduling.work_unit import Job, WorkUnit
from nenkf_dask.simulation.outer_loop import OuterState
from nenkf_dask.simulation.state import FilterStates
from nenkf_dask.store.results import Results

_TASKS_PER_SEGMENT = 3000
_MOST_GROWTH = 16  # of the outer cycles from one segment to the next


def _graph_node(value: Any) -> Any:
    if isinstance(value, Future):
        return TaskRef(value.key)
    return value if isinstance(value, TaskRef) else DataNode(None, value)


class _Graph:
    """Tasks that are each pinned to a worker."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._tasks: dict[str, Any] = {}
        self._workers: dict[str, list[str]] = {}

    def add(self, name: str, worker: str, function: Any, *arguments: Any) -> TaskRef:
        key = self._pool.key(name)
        values = [_graph_node(value) for value in arguments]
        self._tasks[key] = Task(key, run_task, __version__, _graph_node(self._pool.terms(worker)), function, *values)
        self._workers[key] = [worker]
        return TaskRef(key)

    def submit(self, outputs: list[TaskRef]) -> list[Future]:
        layer = MaterializedLayer(self._tasks, annotations={"workers": self._workers.get})
        graph = HighLevelGraph({"segment": layer}, {"segment": set()})
        return self._pool.client.get(graph, [output.key for output in outputs], sync=False)


class NestedRuns(WorkUnit):
    """Some repeats at one point, all at the same outer cycle."""

    def __init__(self, job: Job, remote_inputs: RemoteInputs, point: int, runs: list[NestedRun]) -> None:
        super().__init__(job, remote_inputs)
        assert self.system.estimator is not None
        self.estimator = self.system.estimator
        self.point = point
        self.runs = runs
        self.settings = job.tracker.plan.settings_at(remote_inputs.variant, np.array([point]))[0]
        self.parallel_tasks = len(self._groups(job.pool.cluster_threads))
        self._segment_length = 1  # outer cycles in the next graph

    def finished(self) -> bool:
        return not self.runs

    async def give_up(self, reason: str) -> None:
        """Go on with one run at a time, so that only those at fault are marked."""
        if len(self.runs) == 1:
            self._fail(self.runs[0], reason)
        while self.runs:
            await NestedRuns(self.job, self.remote_inputs, self.point, [self.runs.pop(0)]).run()

    async def advance(self, inputs: Future, natures: dict[int, NatureReport]) -> None:
        for run in list(self.runs):
            if natures[run.repeat].failure:
                self._fail(run, natures[run.repeat].failure)
        if any(run.outer_cycle and run.truth_digest != natures[run.repeat].digest for run in self.runs):
            self._start_again()
        if not self.runs:
            return
        pool = self.job.pool
        await pool.wait_for_workers()
        groups = self._groups(pool.threads)
        self.parallel_tasks = len(self._groups(self.job.pool.cluster_threads))
        first = OuterStep(OuterState.concatenate([run.outer for run in self.runs]))
        started = [run.inner for run in self.runs if run.inner]
        states = FilterStates.concatenate(started) if started else None
        if len(groups) == 1:
            arguments = (inputs, self.settings, self._repeats, states, first, packing.shortest_segment(pool.threads))
            worker, results = await pool.attempt(self.doubts, "nested-run", nested_tasks.run_segment, *arguments)
            workers = [worker]
        else:
            try:
                workers, results = await self._run_graph(inputs, groups, states, first)
            except Exception as error:
                pool.judge(error, self.doubts, [inputs])
                return
            self.doubts.note_progress(WHOLE_TASK, workers[0], math.inf)
        end, *saved = results
        if self._has_doubtful_failures(saved, groups, workers):
            return
        for run in self.runs:
            run.truth_digest = natures[run.repeat].digest
        self._record(end, saved)

    def _has_doubtful_failures(self, saved: list[SavedFilters], groups: list[range], workers: list[str]) -> bool:
        """Tell whether a segment has to be run again, because an inner filter's failure does not count yet.

        Only the failures up to the first such are judged. The later ones had a θ that may never come again.
        """
        window = self.estimator.window
        first_cycle = self.runs[0].outer_cycle * window
        failures: dict[int, list[Failure]] = defaultdict(list)  # by their outer cycles
        worked_on = set()
        for own, group, worker in zip(saved, groups, workers, strict=True):
            states = own.states
            if ((states.status != FAILED) | (states.last_cycle > first_cycle + 1)).any():
                worked_on.add(worker)
            for row, column in np.argwhere(states.status == FAILED).tolist():
                run = self.runs[row]
                if run.inner is None or run.inner.status[0, group[column]] != FAILED:
                    cycle = int(states.last_cycle[row, column])
                    failure = Failure((run.repeat, group[column]), worker, cycle, states.reason[row, column])
                    failures[cycle // window].append(failure)
        for outer_cycle in sorted(failures):
            if self.doubts.uncounted(failures[outer_cycle], worked_on):
                return True
        self.doubts.uncounted([], worked_on - {each.worker for own in failures.values() for each in own})
        if self.doubts.runs:
            self._settle_doubts(saved, groups, workers)
        return False

    def _settle_doubts(self, saved: list[SavedFilters], groups: list[range], workers: list[str]) -> None:
        """Note how far each inner filter has come in a segment that stands."""
        for own, group, worker in zip(saved, groups, workers, strict=True):
            for (row, column), cycle in np.ndenumerate(own.states.last_cycle):
                is_running = own.states.status[row, column] == RUNNING
                run = (self.runs[row].repeat, group[column])
                self.doubts.note_progress(run, worker, cycle if is_running else math.inf)

    @property
    def _repeats(self) -> list[int]:
        return [run.repeat for run in self.runs]

    def _cycles_left(self, run: NestedRun) -> int:
        """The result is for all the inner filters together."""
        return max(0, self.system.cycles - run.outer_cycle * self.estimator.window) * self.estimator.filters

    def _groups(self, threads: int) -> list[range]:
        job = self.job
        filters = self.estimator.filters
        # One task needs no worker to stay alive, and Dask counts the workers that die under it.
        if job.pool.isolates or self.losses > 1:
            return [range(filters)]
        cycle_seconds = job.cycle_seconds.get(self.remote_inputs.variant.first_point)
        window_seconds = cycle_seconds and cycle_seconds * filters * self.estimator.window * len(self.runs)
        size = packing.filters_per_task(filters, job.pack, window_seconds, job.estimates_left, threads)
        return [range(first, min(first + size, filters)) for first in range(0, filters, size)]

    def _fail(self, run: NestedRun, reason: str) -> None:
        self.job.tracker.fail(np.array([run.number]), reason, self._cycles_left(run))
        self.runs.remove(run)

    def _start_again(self) -> None:
        """The nature run came out differently, as one with unseeded randomness does, so the checkpoint is void."""
        for i, old in enumerate(self.runs):
            self.runs[i] = NestedRun.start(self.system, old.number, old.repeat)
            self.job.tracker.credit(self._cycles_left(old) - self._cycles_left(self.runs[i]))

    async def _run_graph(
        self, inputs: Future, groups: list[range], states: FilterStates | None, first: OuterStep
    ) -> tuple[list[str], list[Any]]:
        """Run a segment with a task for each group and outer cycle.

        Returns each group's worker, and a list of the segment's end and each saved group.
        """
        pool = self.job.pool
        choice = self.doubts.workers_to_ask if self.doubts.runs else None
        await pool.wait_for_workers(choice)
        started = time.monotonic()
        outer_cycle = first.state.outer_cycle
        length = min(self._segment_length, self.estimator.outer_cycles - outer_cycle)
        inner_name = self._inner_task_name()
        source = TaskRef(inputs.key)
        graph = _Graph(pool)
        with pool.placement.least_busy(len(groups), choice) as workers:
            barrier = workers[-1]
            settings = await pool.send(self.settings, barrier)
            step = await pool.send(first, barrier)
            sent = [settings, step]  # They must outlive the graph.
            residents = []
            for group, worker in zip(groups, workers, strict=True):
                own_states = states[:, group.start : group.stop] if states else None
                sent.append(await pool.send(own_states, worker, copies=len(groups)))
                arguments = (source, settings, self._repeats, group, sent[-1], outer_cycle)
                residents.append((worker, graph.add("ensemble", worker, nested_tasks.ResidentFilters, *arguments)))
            steps = []
            for _ in range(length):
                windows = [graph.add(inner_name, at, nested_tasks.inner_filters, own, step) for at, own in residents]
                step = graph.add("outer-update", barrier, nested_tasks.outer_update, source, step, *windows)
                steps.append(step)
            outputs = [graph.add("history", barrier, nested_tasks.finish_segment, source, self._repeats, *steps)]
            outputs += [graph.add("checkpoint", at, nested_tasks.save, own, step) for at, own in residents]
            results = await pool.gather(graph.submit(outputs), workers)
        fitting = int(length * packing.shortest_segment(pool.threads) / (time.monotonic() - started))
        self._segment_length = max(1, min(fitting, _MOST_GROWTH * length, _TASKS_PER_SEGMENT // (len(groups) + 1)))
        return workers, results

    def _inner_task_name(self) -> str:
        inner = self.system.filter
        if inner.function.user_code:
            return "inner-filter"
        if inner.method == "etkf" and inner.localization:
            return "inner-letkf"
        return f"inner-{inner.method}"

    def _record(self, end: SegmentEnd, saved: list[SavedFilters]) -> None:
        """Take up a segment's results, and queue them for the store with the checkpoints."""
        tracker = self.job.tracker
        runs = self.runs
        numbers = np.array([run.number for run in runs])
        first_outer_cycle = runs[0].outer_cycle
        if first_outer_cycle == 0:
            tracker.record(Results(numbers, {"theta": np.array([run.theta[0] for run in runs])}))

        cycles_before = self._cycles_left(runs[0])
        states = FilterStates.concatenate([group.states for group in saved], axis=1)
        for row, run in enumerate(runs):
            before = copy.copy(run)
            run.take_up(end.state.of_repeat(row), states[row : row + 1], end.values["theta"][row])
            if before.inner and len(run.failed) and not len(before.failed):
                tracker.record(Results(numbers[row : row + 1], {}, fallbacks={run.number: before.checkpoint()}))
        cycles = (cycles_before - self._cycles_left(runs[0])) * len(runs)
        tasks = (end.state.outer_cycle - first_outer_cycle) * len(saved) if len(saved) > 1 else 1
        self.note_timing(sum(group.seconds for group in saved), cycles, tasks)

        going_on = end.state.has_quorum(self.estimator) & (end.state.outer_cycle < self.estimator.outer_cycles)
        self.runs = [run for run, goes_on in zip(runs, going_on, strict=True) if goes_on]
        starts = dict.fromkeys(end.values, first_outer_cycle * self.estimator.window)
        starts["theta"] = first_outer_cycle + 1  # Its first entry is the prior.
        checkpoints = {run.number: run.checkpoint() for run in self.runs}
        tracker.record(Results(numbers, end.values, starts, checkpoints), cycles)
        for run in runs:
            if run not in self.runs:
                outcome = Results(np.array([run.number]), run.outcome(self.system))
                tracker.record(outcome, self._cycles_left(run), computed=False)
