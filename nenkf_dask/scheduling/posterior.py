"""Posteriors: a task for each draw, as for a grid point, with the end of each generation as the barrier."""

import asyncio
import math
import time

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array
from nenkf_dask.filters.status import DIVERGED, FAILED
from nenkf_dask.scheduling import packing, tasks
from nenkf_dask.scheduling.filter_runs import FilterRuns, Runs
from nenkf_dask.scheduling.filter_tasks import Advance
from nenkf_dask.scheduling.posterior_run import AT_MEAN, Loss, PosteriorRun
from nenkf_dask.scheduling.remote_inputs import RemoteInputs
from nenkf_dask.scheduling.work_unit import Job, WorkUnit
from nenkf_dask.simulation import sampling
from nenkf_dask.simulation.sampling import Likelihoods
from nenkf_dask.simulation.scoring import TRAJECTORIES
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Results

_MOST_CREDIT = 0.95  # Nobody knows how many runs a posterior will take, so until its end it counts as no more done.
_CHECKPOINT_SECONDS = 1.0  # between two checkpoints within a generation
_FILTER_STATUS = {int(outcome): status for status, outcome in tasks.OUTCOMES.items()}


class Posterior(WorkUnit):
    """One repeat at one point. It goes on from its checkpoint, if it has one."""

    def __init__(self, job: Job, remote_inputs: RemoteInputs, point: int, repeat: int) -> None:
        super().__init__(job, remote_inputs)
        assert self.system.sampler is not None
        self.sampler = self.system.sampler
        self.settings = job.tracker.plan.settings_at(remote_inputs.variant, np.array([point]))[0]
        number = int(job.tracker.run_numbers(point, [repeat])[0])
        checkpoint = job.tracker.writer.checkpoints.load(number)
        if checkpoint:
            self.state = PosteriorRun.restore(checkpoint, number, repeat)
        else:
            self.state = PosteriorRun.start(self.system, number, repeat)
        self._has_ended = False
        self._credited_cycles = 0
        self._checkpoint_time = -math.inf
        self._credit()
        self.parallel_tasks = math.ceil(self.sampler.runs_per_generation / self._runs_per_task())

    def finished(self) -> bool:
        """Whether the run has ended."""
        return self._has_ended

    async def give_up(self, reason: str) -> None:
        """Fail the run."""
        self._end({"status": np.array(Status.FAILED, np.int8), "reason": np.array(reason, object)})

    async def advance(self, inputs: Future, natures: dict[int, tasks.NatureReport]) -> None:
        """Run what is left of a generation, or else its barrier."""
        nature = natures[self.state.repeat]
        if nature.failure:
            await self.give_up(nature.failure)
            return
        if self.state.truth_digest not in (None, nature.digest):  # A truth with unseeded randomness came out anew.
            self.state = PosteriorRun.start(self.system, self.state.number, self.state.repeat)
        self.state.truth_digest = nature.digest
        if self.state.pending.any():
            await self._run_generation()
        else:
            await self._conclude()

    def note(self, rows: Array, results: Likelihoods) -> None:
        """Take up the results of some runs of the last generation."""
        self.state.note(rows, results)
        self._credit()
        if time.monotonic() - self._checkpoint_time > _CHECKPOINT_SECONDS:
            self.save({}, {})

    def lose(self, rows: Array, status: int, reasons: Array) -> None:
        """Take note of runs of the last generation that cannot be computed."""
        self.note(rows, Likelihoods(np.full(len(rows), np.nan), np.full(len(rows), status), reasons))

    def _runs_per_task(self) -> int:
        job = self.job
        cycle_seconds = job.cycle_seconds.get(self.remote_inputs.variant.first_point)
        run_seconds = None if cycle_seconds is None else cycle_seconds * self.system.cycles
        runs = self.sampler.runs_per_generation
        runs_at_hand = runs * job.estimates_left
        most = packing.points_per_task(self.system, 1, job.pack, run_seconds, runs_at_hand, job.pool.threads)
        return packing.even_size(runs, most) if job.pack == "auto" else most

    async def _run_generation(self) -> None:
        """Run the pending filters, with no more tasks under way than the pool allows."""
        generations = self.state.generations
        settings = np.tile(self.settings, (self.sampler.runs_per_generation, 1))
        self.sampler.put_theta(self.sampler.prior.from_normal_scores(generations.points[-1]), settings)
        faults = sampling.impossibilities(self.system, settings)
        impossible = np.flatnonzero(self.state.pending & (faults != ""))
        if len(impossible):
            self.lose(impossible, DIVERGED, faults[impossible])
        waiting = np.flatnonzero(self.state.pending)
        under_way: set[asyncio.Task[None]] = set()
        try:
            while len(waiting) or under_way:
                while len(waiting) and len(under_way) < self.job.pool.task_limit:
                    size = self._runs_per_task()
                    self.parallel_tasks = math.ceil(self.sampler.runs_per_generation / size)
                    under_way.add(asyncio.create_task(_Draws(self, settings, waiting[:size]).run()))
                    waiting = waiting[size:]
                # The wait is short, since workers that arrive make room for more tasks too.
                ended, _ = await asyncio.wait(under_way, timeout=0.5, return_when=asyncio.FIRST_COMPLETED)
                for task in ended:
                    under_way.remove(task)
                    task.result()  # This raises its error, if it had one.
        finally:
            for task in under_way:
                task.cancel()
            await asyncio.gather(*under_way, return_exceptions=True)

    async def _conclude(self) -> None:
        """The barrier, and after the last one a run at the posterior mean."""
        state = self.state
        arguments = (self.sampler, self.system.seed, state.repeat, state.generations)
        conclusion = await self.job.pool.call("posterior-update", sampling.conclude, *arguments)
        if conclusion is None:
            self._end_without_draws()
            return
        progress = {name: value[None] for name, value in conclusion.progress.items()}
        starts = dict.fromkeys(progress, len(state.generations.points) - 1)
        if conclusion.answer is None:
            state.go_on_to(conclusion.generations)
            self.save(progress, starts)
            return
        at_mean = await self._run_at(conclusion.answer["estimate"])
        self.save(progress, starts)
        reason = ""
        if state.first_loss:
            reason = f"The first run that was lost: {state.first_loss.reason}"
        elif at_mean["reason"]:
            reason = f"The run at the posterior mean was lost: {at_mean['reason']}"
        outcome = {"status": np.array(Status.DONE, np.int8), "reason": np.array(reason, object)}
        self._end(at_mean | conclusion.answer | outcome)

    async def _run_at(self, estimate: Array) -> dict[str, Array]:
        """The store's variables for one filter at an estimate, which is in the parameters' own units."""
        settings = self.settings.copy()
        settings[self.sampler.places] = estimate[self.sampler.parameter_at]
        unit = _RunAtMean(self, settings)
        await unit.run()
        return unit.values

    def _end_without_draws(self) -> None:
        loss = self.state.first_loss or Loss(0, DIVERGED, "Its log-likelihood is not finite.")
        reason = f"Every draw from the prior was lost. The first: {loss.reason}"
        self._end({"status": np.array(tasks.OUTCOMES[loss.status], np.int8), "reason": np.array(reason, object)})

    def save(self, values: dict[str, Array], starts: dict[str, int]) -> None:
        """Queue a checkpoint for the store, behind these values of the run."""
        number = self.state.number
        rows = {name: value[None] for name, value in values.items()}
        self.job.tracker.record(Results(np.array([number]), rows, starts, {number: self.state.checkpoint()}))
        self._checkpoint_time = time.monotonic()

    def _end(self, values: dict[str, Array]) -> None:
        rows = {name: np.asarray(value)[None] for name, value in values.items()}
        cycles_left = self.system.filter_cycles - self._credited_cycles
        self.job.tracker.record(Results(np.array([self.state.number]), rows), cycles_left, computed=False)
        self._has_ended = True

    def _credit(self) -> None:
        """Tell the tracker how far the run has come."""
        cycles = min(self.state.ended_runs * self.system.cycles, int(_MOST_CREDIT * self.system.filter_cycles))
        self.job.tracker.credit(cycles - self._credited_cycles)
        self._credited_cycles = cycles


class _Draws(FilterRuns):
    """Some ``rows`` of a generation, which are also their keys. ``settings`` is the whole generation's."""

    task_name = "posterior-draw"
    wants_outputs = False

    def __init__(self, posterior: Posterior, settings: Array, rows: Array) -> None:
        state = posterior.state
        repeats = np.full(len(rows), state.repeat)
        runs = Runs(rows, np.arange(len(rows)), repeats, state.generations.random_streams()[rows])
        super().__init__(posterior.job, posterior.remote_inputs, settings[rows], runs, state.paused)
        self._posterior = posterior

    async def advance(self, inputs: Future, natures: dict[int, tasks.NatureReport]) -> None:
        state = self._posterior.state
        if natures[state.repeat].digest == state.truth_digest:
            await super().advance(inputs, natures)
        else:  # The posterior is about to start again.
            self.runs = self.runs[:0]

    def record(self, advance: Advance) -> None:
        self.job.tracker.count_computed(len(advance.keys) * len(advance.cycles))
        if advance.states:
            self._posterior.save({}, {})
            return
        values = advance.values
        status = np.array([_FILTER_STATUS[outcome] for outcome in values["status"].tolist()])
        self._posterior.note(advance.keys, Likelihoods(values["log_likelihood"], status, values["reason"]))

    def fail(self, keys: Array, reason: str) -> None:
        self._posterior.lose(keys, FAILED, np.full(len(keys), reason, object))


class _RunAtMean(FilterRuns):
    """One filter at a posterior's mean. When it has ended, ``values`` has its variables for the store."""

    task_name = "posterior-mean"

    def __init__(self, posterior: Posterior, settings: Array) -> None:
        zero = np.zeros(1, int)
        runs = Runs(np.array([AT_MEAN]), zero, np.array([posterior.state.repeat]), zero)
        super().__init__(posterior.job, posterior.remote_inputs, settings[None], runs, posterior.state.paused)
        self._posterior = posterior
        self.values: dict[str, Array] = {}

    def record(self, advance: Advance) -> None:
        values = {name: value[0] for name, value in advance.values.items()}
        pieces = {name: values.pop(name) for name in TRAJECTORIES if name in values}
        self._posterior.save(pieces, dict.fromkeys(pieces, advance.cycles.start))
        self.values = values

    def fail(self, keys: Array, reason: str) -> None:
        self.values = {"reason": np.array(reason, object)}
