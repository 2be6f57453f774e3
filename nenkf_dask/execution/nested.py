"""Nested estimates: a task per inner filter per outer cycle, with the outer update as the barrier.

Each segment is one small graph that starts from the last checkpoint. So the scheduler never holds a long history, and
a lost worker costs one segment.
"""

import time
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Future

from nenkf_dask import __version__
from nenkf_dask.execution import nested_tasks, packing
from nenkf_dask.execution.nested_run import NestedRun
from nenkf_dask.execution.nested_tasks import Saved, Step
from nenkf_dask.execution.supply import Supply
from nenkf_dask.execution.tasks import Truth
from nenkf_dask.execution.unit import Job, Unit
from nenkf_dask.execution.workers import run_task
from nenkf_dask.experiment.state import State
from nenkf_dask.experiment.tables import joined, selected, stacked
from nenkf_dask.store.writer import Results

_TASKS_PER_SEGMENT = 3000


class Nested(Unit):
    """Some repeats at one point, all at the same outer cycle."""

    def __init__(self, job: Job, supply: Supply, point: int, runs: list[NestedRun]) -> None:
        super().__init__(job, supply)
        assert self.system.estimator is not None
        self.estimator, self.point, self.runs = self.system.estimator, point, runs
        self.settings = job.ledger.plan.settings_at(supply.variant, np.array([point]))[0]
        self.last = self.estimator.outer_cycles(self.system.cycles)
        self.width = len(self._groups())
        self._segment = 1  # outer cycles in the next graph

    def finished(self) -> bool:
        """Whether every run has ended."""
        return not self.runs

    def _cycles_left(self, run: NestedRun) -> int:
        return max(0, self.system.cycles - run.outer_cycle * self.estimator.window) * self.estimator.filters

    def _groups(self) -> list[range]:
        job, filters = self.job, self.estimator.filters
        if job.pool.apart or self.losses > 1:  # one task needs no worker to stay, and Dask counts the deaths under it
            return [range(filters)]
        cycle = job.unit_seconds.get(self.supply.variant.first_point)
        window = cycle and cycle * filters * self.estimator.window * len(self.runs)
        size = packing.filters_per_task(filters, job.pack, window, job.nested_runs, job.pool.threads)
        return [range(first, min(first + size, filters)) for first in range(0, filters, size)]

    def _fail(self, runs: list[NestedRun], reason: str) -> None:
        for run in runs:
            self.job.ledger.fail(np.array([run.number]), reason, self._cycles_left(run))
            self.runs.remove(run)

    async def give_up(self, reason: str) -> None:
        """Go on with one run at a time, so that only those at fault are marked."""
        if len(self.runs) == 1:
            self._fail(list(self.runs), reason)
        while self.runs:
            await Nested(self.job, self.supply, self.point, [self.runs.pop(0)]).run()

    async def advance(self, block: Future, truths: dict[int, Truth]) -> None:
        """Run one segment."""
        for run in [run for run in self.runs if truths[run.repeat].failure]:
            self._fail([run], truths[run.repeat].failure)
        if any(run.outer_cycle and run.truth != truths[run.repeat].digest for run in self.runs):
            self._start_again()
        if not self.runs:
            return
        await self.job.pool.some_workers()
        groups, first = self._groups(), Step(self.runs[0].outer_cycle, stacked([run.belief for run in self.runs]), {})
        state = stacked([run.state for run in self.runs])
        self.width, repeats = len(groups), [run.repeat for run in self.runs]
        if len(groups) == 1:
            arguments = block, self.settings, repeats, state, first, packing.SEGMENT_SECONDS
            (last, history), *saved = await self.job.pool.call("nested-run", nested_tasks.run_segment, *arguments)
        else:
            (last, history), *saved = await self._run_graph(block, groups, state, first)
        for run in self.runs:
            run.truth = truths[run.repeat].digest
        self._record(last, history, saved)

    def _start_again(self) -> None:
        """The nature run came out differently, as one with unseeded randomness does, so the checkpoint is void."""
        for i, old in enumerate(self.runs):
            self.runs[i] = new = NestedRun.start(self.estimator, self.system.seed, old.number, old.repeat)
            self.job.ledger.credit(self._cycles_left(old) - self._cycles_left(new))

    async def _run_graph(self, block: Future, groups: list[range], state: State, step: Step) -> list[Any]:
        pool, repeats, started = self.job.pool, [run.repeat for run in self.runs], time.monotonic()
        cycles = min(self._segment, self.last - step.outer_cycle)
        graph: dict[str, Any] = {}
        places: dict[str, list[str]] = {}

        def add(name: str, worker: str, function: Any, *arguments: Any) -> TaskRef:
            key = pool.key(name)
            values = (value if isinstance(value, TaskRef) else DataNode(None, value) for value in arguments)
            graph[key], places[key] = Task(key, run_task, __version__, function, *values), [worker]
            return TaskRef(key)

        with pool.places(len(groups)) as workers:
            source, holders, steps = TaskRef(block.key), [], list[Step | TaskRef]([step])
            for group, worker in zip(groups, workers, strict=True):
                own = selected(state, np.s_[:, group.start : group.stop])
                arguments = source, self.settings, repeats, group, own, step.outer_cycle
                holders.append((worker, add("ensemble", worker, nested_tasks.Ensembles, *arguments)))
            barrier, name = workers[-1], "inner-letkf" if self.system.localized else "inner-etkf"
            for _ in range(cycles):
                inner = [add(name, worker, nested_tasks.inner_filters, held, steps[-1]) for worker, held in holders]
                steps.append(add("outer-update", barrier, nested_tasks.outer_update, source, steps[-1], *inner))
            outputs = [add("history", barrier, nested_tasks.finish_segment, source, repeats, *steps[1:])]
            outputs += [add("checkpoint", worker, nested_tasks.save, held, steps[-1]) for worker, held in holders]
            layer = MaterializedLayer(graph, annotations={"workers": places.get})
            whole = HighLevelGraph({"segment": layer}, {"segment": set()})
            results = await pool.gather(pool.client.get(whole, [output.key for output in outputs], sync=False), workers)
        fitting = int(cycles * packing.SEGMENT_SECONDS / (time.monotonic() - started))
        self._segment = max(1, min(fitting, 16 * cycles, _TASKS_PER_SEGMENT // (len(groups) + 1)))
        return results

    def _record(self, step: Step, history: dict[str, Any], saved: list[Saved]) -> None:
        ledger, runs, first = self.job.ledger, self.runs, self.runs[0].outer_cycle
        before, state = self._cycles_left(runs[0]), joined([group.state for group in saved], axis=1)
        for r, run in enumerate(runs):
            run.outer_cycle, run.belief, run.state = step.outer_cycle, selected(step.beliefs, r), selected(state, r)
            run.theta.append(history["theta"][r])
        numbers, cycles = np.array([run.number for run in runs]), (before - self._cycles_left(runs[0])) * len(runs)
        if first == 0:
            ledger.record(Results(numbers, {"theta": np.array([run.theta[0] for run in runs])}))
        starts = dict.fromkeys(history, first * self.estimator.window) | {"theta": first + 1}
        tasks = (step.outer_cycle - first) * len(saved) if len(saved) > 1 else 1
        self.measured(sum(group.seconds for group in saved), cycles, tasks)
        self.runs = [r for r in runs if r.outer_cycle < self.last and r.belief["alive"].sum() >= self.estimator.quorum]
        checkpoints = {run.number: run.checkpoint() for run in self.runs}
        ledger.record(Results(numbers, history, starts, checkpoints), cycles)
        for run in runs:
            if run not in self.runs:
                outcome = Results(np.array([run.number]), run.outcome(self.system))
                ledger.record(outcome, self._cycles_left(run), computed=False)
