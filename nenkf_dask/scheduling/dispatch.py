"""Divide a job's runs into work units, and keep a bounded number of them under way.

Each unit is made only when there is room for it. So a large grid never floods the scheduler, and the size of a unit can
follow the times that were measured in earlier ones.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array
from nenkf_dask.errors import RunError
from nenkf_dask.experiment.planning.trial_points import some
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.isolation import CrashError
from nenkf_dask.scheduling import packing, tasks
from nenkf_dask.scheduling.filter_tasks import PausedRun
from nenkf_dask.scheduling.nested import NestedRuns
from nenkf_dask.scheduling.nested_run import NestedRun
from nenkf_dask.scheduling.points import GridPoints
from nenkf_dask.scheduling.pool import SLOW_CYCLE_SECONDS, WorkLostError
from nenkf_dask.scheduling.prediction_unit import PredictionUnit
from nenkf_dask.scheduling.remote_inputs import NatureRunCache, RemoteInputs
from nenkf_dask.scheduling.strategy_unit import StrategyUnit
from nenkf_dask.scheduling.work_unit import Job, WorkUnit
from nenkf_dask.simulation.rehearsal import rehearsals_of, rehearse

# With a user's code, this many "pilot points" from all over the grid start first. If all their runs fail, the job
# stops. The other points wait only while every run that has ended has failed.
_PILOT_POINTS = 12
_BACKLOG_BYTES = 2**28  # No unit is started while more results than this wait for a slow disk.


def restore_runs(job: Job) -> dict[int, NestedRun]:
    """Return the nested runs that have a checkpoint, by their numbers. Those of grid points go into the job.

    The tracker is credited with their work so far.
    """
    tracker = job.tracker
    plan = tracker.plan
    restored: dict[int, NestedRun] = {}
    numbers = np.array([number for number in tracker.writer.checkpoints.runs if tracker.todo.flat[number]], np.intp)
    if len(numbers) == 0:
        return restored
    points = numbers // plan.repeats
    for variant in plan.variants:
        estimator = variant.system.estimator
        if variant.system.strategy:  # A strategy reads its checkpoint when its turn comes.
            continue
        of_variant = np.isin(points, plan.points_of(variant))
        for number in numbers[of_variant].tolist():
            if estimator is None:
                if arrays := tracker.writer.checkpoints.load(number):
                    job.paused_points[number] = PausedRun.restore(arrays)
                    tracker.credit(job.paused_points[number].cycle)
            elif run := NestedRun.restore(tracker.writer, variant.system, number, number % plan.repeats):
                restored[number] = run
                tracker.credit(run.outer_cycle * estimator.window * estimator.filters)
    return restored


@dataclass(frozen=True)
class _RunSelection:
    """Runs of one variant that use the same inputs on the cluster."""

    remote_inputs: RemoteInputs
    points: Array  # (points,)
    repeats: Array  # (repeats,)
    wanted: Array  # (points, repeats), true for the pairs that are to run


class Dispatcher:
    """Runs everything that the job's tracker has yet to do. ``restored`` holds the runs that have a checkpoint."""

    def __init__(self, job: Job, restored: dict[int, NestedRun]) -> None:
        self._job = job
        self._restored = restored
        self._plan = job.tracker.plan
        self._cache = NatureRunCache(job.pool, job.tracker.writer, self._plan.inputs.measurements)
        self._runs_left = int(job.tracker.todo.sum())  # that are not yet in a unit
        self._tasks_per_run = 1.0  # that each of those runs can keep busy at once, judging by the latest unit
        self._active: dict[asyncio.Task[None], WorkUnit] = {}
        self._started = time.monotonic()
        self._pilot_points = 0
        self._pilots: set[asyncio.Task[None]] = set()
        self._pilots_have_started = False
        # Dask drops a task or a result that nobody refers to, so these two are kept although they are never read.
        self._kernel_loads: list[Future] = []
        self._latest_inputs: RemoteInputs | None = None  # The next inputs may share its nature runs.

    async def run(self) -> None:
        tracker = self._job.tracker
        await self._prepare_workers()
        is_pilot = self._choose_pilot_points()
        self._pilot_points = int(is_pilot.sum())
        try:
            await self._start_units(tracker.todo & is_pilot[:, None], are_pilots=True)
            self._pilots_have_started = True
            while self._has_only_failures():
                await self._collect_ended_units()
            await self._start_units(tracker.todo & ~is_pilot[:, None])
            while self._active:
                await self._collect_ended_units()
        finally:
            for task in self._active:
                task.cancel()
            await asyncio.gather(*self._active, return_exceptions=True)

    async def _prepare_workers(self) -> None:
        """Ask for workers and wait for the first. Then have those that will get work load the kernels.

        Raises DifferenceError if the user's functions give other results once they are compiled.
        """
        pool = self._job.pool
        pack = self._job.pack
        filters = max(packing.filters_at_once(variant.system) for variant in self._plan.variants)
        self._request_threads(1 if pack == "auto" else math.ceil(filters / pack))
        await pool.wait_for_workers()
        if not any(variant.system.compiled for variant in self._plan.variants):
            return
        # The first worker is left out, because it is about to get a nature run.
        for worker in pool.own_workers[1 : self._runs_left * filters]:
            self._kernel_loads.append(await pool.submit("load-kernels", tasks.load_kernels, worker=worker))
        if rehearsals := rehearsals_of(self._plan):
            with suppress(CrashError, WorkLostError):  # The runs compare too, and they know how to try again.
                await pool.call("compare-compiled", rehearse, rehearsals)

    def _choose_pilot_points(self) -> Array:
        """Return a mask (points,) of the points that run first, to show whether a user's code fails everywhere."""
        tracker = self._job.tracker
        is_pilot = np.zeros(self._plan.points, bool)
        points = np.flatnonzero(tracker.todo.any(axis=1))
        if tracker.first_attempt and self._plan.runs_users_code and len(points) > _PILOT_POINTS:
            is_pilot[some(points.tolist(), _PILOT_POINTS)] = True
        return is_pilot

    def _has_only_failures(self) -> bool:
        """Tell whether there are pilot points, and the runs that have ended so far have all failed."""
        tracker = self._job.tracker
        return self._pilot_points > 0 and tracker.ended == tracker.failed > 0

    def _require_working_pilot(self) -> None:
        """Raise RunError if all the runs of the pilot points have ended, and no run has ended without failing."""
        if self._has_only_failures() and self._pilots_have_started and self._pilots.isdisjoint(self._active):
            raise RunError(
                f"Stopped early: every run failed at {self._pilot_points} points from all over the grid. "
                f"{self._job.tracker.failure}"
            )

    async def _start_units(self, todo: Array, *, are_pilots: bool = False) -> None:
        """Start the runs of the mask ``todo`` (points, repeats), each unit as soon as there is room for it."""
        runs_left_before = self._runs_left
        for unit in self._units(todo):
            task = asyncio.create_task(unit.run())
            self._active[task] = unit
            if are_pilots:
                self._pilots.add(task)
            runs_in_unit = runs_left_before - self._runs_left
            self._tasks_per_run = unit.parallel_tasks / max(1, runs_in_unit)
            runs_left_before = self._runs_left
            while self._is_full() or (not are_pilots and self._has_only_failures()):
                await self._collect_ended_units()

    def _active_tasks(self) -> int:
        return sum(unit.parallel_tasks for unit in self._active.values())

    def _is_full(self) -> bool:
        return self._active_tasks() >= self._job.pool.task_limit or self._job.tracker.writer.backlog > _BACKLOG_BYTES

    async def _collect_ended_units(self) -> None:
        """Wait for a unit to end, but only for a moment, since workers that arrive make room for more units too."""
        awaited = list(self._active)
        if not awaited:  # It is the disk that is being waited for.
            awaited = [asyncio.create_task(asyncio.sleep(0.2))]
        ended, _ = await asyncio.wait(awaited, timeout=0.5, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            self._active.pop(task, None)
            task.result()  # This raises the unit's error, if it had one.
        self._require_working_pilot()
        self._count_estimates(repeats_per_unit=1)
        self._request_threads(self._tasks_per_run)

    def _request_threads(self, tasks_per_run: float) -> None:
        """Say how many threads the whole job could use, which the few tasks that are under way do not show."""
        tasks_to_come = math.ceil(self._runs_left * tasks_per_run)
        self._job.pool.wanted_calls = max(1, self._active_tasks() + tasks_to_come) * self._calls_per_task()

    def _calls_per_task(self) -> int:
        """A filter can keep a worker busy with each of its members, if they are slow."""
        pool = self._job.pool
        cycle_seconds = pool.slowest_cycle or time.monotonic() - self._started
        if not pool.lends_members or cycle_seconds < SLOW_CYCLE_SECONDS:
            return 1
        return max(variant.system.members for variant in self._plan.variants)

    def _count_estimates(self, repeats_per_unit: int) -> None:
        """Tell the units of an estimate how many of them are left to share the cluster."""
        units_to_come = math.ceil(self._runs_left / repeats_per_unit)
        self._job.estimates_left = max(1, len(self._active) + units_to_come)

    def _units(self, todo: Array) -> Iterator[WorkUnit]:
        """Yield the units for the runs of the mask ``todo`` (points, repeats).

        The outer loop is over repeats, and variants with the same truth follow each other. So each nature run is
        needed for only one stretch of time.
        """
        plan = self._plan
        point_count = int(todo.any(axis=1).sum())
        if point_count == 0:
            return
        repeats_per_task = self._repeats_per_task(point_count)
        variants = sorted(plan.variants, key=lambda variant: variant.nature.key(0) if variant.nature else "")
        for first_repeat, variant in itertools.product(range(0, plan.repeats, repeats_per_task), variants):
            points = plan.points_of(variant)
            wanted = todo[points, first_repeat : first_repeat + repeats_per_task]
            if not wanted.any():
                continue
            rows = wanted.any(axis=1)
            columns = wanted.any(axis=0)
            repeats = first_repeat + np.flatnonzero(columns)
            self._latest_inputs = RemoteInputs(self._cache, variant, repeats.tolist())
            selection = _RunSelection(self._latest_inputs, points[rows], repeats, wanted[rows][:, columns])
            if variant.system.estimator:
                yield from self._nested_units(selection)
            elif variant.system.strategy:
                yield from self._strategy_units(selection)
            else:
                yield from self._grid_units(selection)

    def _repeats_per_task(self, point_count: int) -> int:
        """Return one number for all the variants, chosen for the size that the cluster may grow to."""
        job = self._job
        threads = max(job.pool.cluster_threads, job.pool.demand.capacity)
        return min(
            packing.repeats_per_task(variant.system, point_count, self._plan.repeats, job.pack, threads)
            for variant in self._plan.variants
        )

    def _grid_units(self, selection: _RunSelection) -> Iterator[WorkUnit]:
        """Yield units of consecutive points, each of which is one task."""
        start = 0
        while start < len(selection.points):
            stop = start + self._points_in_next_task(selection, points_left=len(selection.points) - start)
            points = selection.points[start:stop]
            wanted = selection.wanted[start:stop]
            self._runs_left -= int(wanted.sum())
            yield GridPoints(self._job, selection.remote_inputs, points, selection.repeats, wanted.T)
            start = stop

    def _points_in_next_task(self, selection: _RunSelection, points_left: int) -> int:
        job = self._job
        variant = selection.remote_inputs.variant
        run_seconds = job.run_seconds(variant)
        most = packing.points_per_task(
            variant.system, len(selection.repeats), job.pack, run_seconds, self._runs_left, job.pool.threads
        )
        if job.pack == "auto":
            return packing.even_size(points_left, most)
        return most

    def _strategy_units(self, selection: _RunSelection) -> Iterator[WorkUnit]:
        for row, column in np.argwhere(selection.wanted):
            self._count_estimates(repeats_per_unit=1)
            self._runs_left -= 1
            point = int(selection.points[row])
            kind = PredictionUnit if selection.remote_inputs.variant.system.prediction else StrategyUnit
            yield kind(self._job, selection.remote_inputs, point, int(selection.repeats[column]))

    def _nested_units(self, selection: _RunSelection) -> Iterator[WorkUnit]:
        """Yield a unit for each point, or several if the checkpoints of its repeats are at different outer cycles."""
        system = selection.remote_inputs.variant.system
        for point, wanted in zip(selection.points.tolist(), selection.wanted, strict=True):
            runs = self._nested_runs(system, point, selection.repeats[wanted])
            for outer_cycle in sorted({run.outer_cycle for run in runs}):
                self._count_estimates(repeats_per_unit=len(selection.repeats))
                runs_in_unit = [run for run in runs if run.outer_cycle == outer_cycle]
                self._runs_left -= len(runs_in_unit)
                yield NestedRuns(self._job, selection.remote_inputs, point, runs_in_unit)

    def _nested_runs(self, system: System, point: int, repeats: Array) -> list[NestedRun]:
        """Return the runs of these repeats at one point, each at its checkpoint or else at its prior."""
        numbers = self._job.tracker.run_numbers(point, repeats)
        runs = []
        for number, repeat in zip(numbers.tolist(), repeats.tolist(), strict=True):
            if number in self._restored:
                runs.append(self._restored.pop(number))
            else:
                runs.append(NestedRun.start(system, number, repeat))
        return runs
