"""A work unit: some runs with the same inputs, which are brought to their end whatever happens to the workers."""

import asyncio
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from distributed import Future

from nenkf_dask.experiment.planning.plan import Variant
from nenkf_dask.isolation import CrashError
from nenkf_dask.scheduling.doubts import Doubts
from nenkf_dask.scheduling.filter_tasks import PausedRun
from nenkf_dask.scheduling.packing import Pack
from nenkf_dask.scheduling.pool import POLL_SECONDS, Pool, WorkLostError
from nenkf_dask.scheduling.remote_inputs import RemoteInputs
from nenkf_dask.scheduling.tasks import NatureReport
from nenkf_dask.scheduling.tracker import ProgressTracker

# A loss is fatal when Dask gives up on a task, which takes one more dead worker than its setting allowed-failures.
# A unit gives up after this many fatal losses with no progress between them.
_FATAL_LOSSES = 4
# Losses of any kind count too, since Dask overlooks the deaths under a task whose large arguments died with the worker.
_MOST_LOSSES = 16
_KILLED = "Every worker that ran it died. It may need more memory or walltime than a worker has."


@dataclass
class Job:
    """What all the work units of one call of the driver share."""

    tracker: ProgressTracker
    pool: Pool
    pack: Pack
    # The measured seconds of one filter cycle, by the first point of the variant.
    cycle_seconds: dict[int, float] = field(default_factory=dict)
    paused_points: dict[int, PausedRun] = field(default_factory=dict)  # grid runs that have begun, by their numbers
    estimates_left: int = 1  # units of estimates, under way or yet to start; they share the cluster's threads

    def run_seconds(self, variant: Variant) -> float | None:
        """Return what one whole filter run of a variant takes, once that has been measured."""
        cycle_seconds = self.cycle_seconds.get(variant.first_point)
        return cycle_seconds and cycle_seconds * variant.system.cycles


class WorkUnit(ABC):
    """The loop that tries again when work is lost. Subclasses say how the runs advance."""

    parallel_tasks = 1  # that the unit can keep busy at once

    def __init__(self, job: Job, remote_inputs: RemoteInputs) -> None:
        self.job = job
        self.remote_inputs = remote_inputs
        self.system = remote_inputs.variant.system
        self.doubts = Doubts(job.pool.roster)
        self.losses = 0  # attempts in a row that were lost with their workers

    async def run(self) -> None:
        fatal_losses = 0
        while not self.finished():
            nature_cycles = self.remote_inputs.cycles_kept
            try:
                await self._attempt()
                self.losses = 0
                fatal_losses = 0
            except CrashError as crash:
                await self.give_up(str(crash))
            except WorkLostError as loss:
                if self.remote_inputs.cycles_kept > nature_cycles:  # That is progress too.
                    self.losses = 0
                    fatal_losses = 0
                self.losses += 1
                if loss.fatal:
                    fatal_losses += 1
                has_user_code = bool(self.job.tracker.plan.inputs.code)
                if has_user_code and (loss.fatal or self.losses > 1):
                    self.job.pool.suspect_model()
                if fatal_losses >= _FATAL_LOSSES or self.losses >= _MOST_LOSSES:
                    await self.give_up(_KILLED)
                await asyncio.sleep(POLL_SECONDS)  # The scheduler needs a moment to notice a loss.

    async def _attempt(self) -> None:
        inputs = await self.remote_inputs.get()
        await self.advance(inputs.future, inputs.natures)

    def note_timing(self, seconds: float, cycles: int, tasks: int) -> None:
        """Note that ``tasks`` tasks did ``cycles`` filter cycles in ``seconds`` of arithmetic."""
        job = self.job
        job.cycle_seconds[self.remote_inputs.variant.first_point] = max(seconds, 1e-6) / cycles
        job.pool.slowest_cycle = max(job.pool.slowest_cycle, seconds / cycles)
        job.pool.placement.task_seconds = max(seconds, 1e-6) / tasks
        job.tracker.tasks += tasks

    @abstractmethod
    def finished(self) -> bool:
        """Tell whether every run has ended."""

    @abstractmethod
    async def advance(self, inputs: Future, natures: dict[int, NatureReport]) -> None:
        """Do some of the work and record it, or raise WorkLostError and change nothing.

        ``inputs`` is the future of the runs' :class:`tasks.RunInputs`. ``natures`` tells of each repeat's nature run.
        """

    @abstractmethod
    async def give_up(self, reason: str) -> None:
        """End the runs, because this work kills the process that does it. Those at fault fail with ``reason``."""
