"""The driver of a strategy: a task for each filter run that it asks for, and a generation's end as the barrier."""

import asyncio
import math
import time
from functools import cached_property

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import FAILED_FILTERS
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.planning import sizes
from nenkf_dask.experiment.systems.strategy import StrategyError
from nenkf_dask.filters.status import DIVERGED, FAILED
from nenkf_dask.scheduling import packing, tasks
from nenkf_dask.scheduling.filter_runs import FilterRuns, Runs
from nenkf_dask.scheduling.filter_tasks import Advance
from nenkf_dask.scheduling.remote_inputs import RemoteInputs
from nenkf_dask.scheduling.strategy_run import AT_ESTIMATE, Loss, StrategyRun
from nenkf_dask.scheduling.work_unit import Job, WorkUnit
from nenkf_dask.simulation.scoring import TRAJECTORIES
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import Status
from nenkf_dask.strategies.interface import Conclusion, Scores

_MOST_CREDIT = 0.95  # Nobody knows how many runs a strategy will take, so until its end it counts as no more done.
_CHECKPOINT_SECONDS = 1.0  # between two checkpoints within a generation
_CHECKPOINT_BYTES_PER_SECOND = 2**18  # A larger checkpoint waits longer, so that writing does not outgrow the runs.
_FILTER_STATUS = {int(outcome): status for status, outcome in tasks.OUTCOMES.items()}


class StrategyUnit(WorkUnit):
    """One repeat at one point. It goes on from its checkpoint, if it has one."""

    all_lost = "Every draw from the prior was lost. The first:"
    inadmissible = "Its θ lies outside the bounds of the prior."

    def __init__(self, job: Job, remote_inputs: RemoteInputs, point: int, repeat: int) -> None:
        super().__init__(job, remote_inputs)
        assert self.system.strategy is not None
        self.strategy = self.system.strategy
        self._settings = job.tracker.plan.settings_at(remote_inputs.variant, np.array([point]))[0]
        self._number = int(job.tracker.run_numbers(point, [repeat])[0])
        self._repeat = repeat
        self._has_ended = False
        self._credited_cycles = 0
        self._next_checkpoint_time = -math.inf
        runs = self.strategy.budget.runs_per_generation
        self.parallel_tasks = math.ceil(runs / self._runs_per_task(runs))

    @cached_property
    def current(self) -> StrategyRun:
        """The generation under way is at first that of the checkpoint."""
        checkpoint = self.job.tracker.writer.checkpoints.load(self._number)
        return StrategyRun.restore(self.strategy, self._repeat, checkpoint) if checkpoint else self._first_generation()

    def _first_generation(self) -> StrategyRun:
        return StrategyRun.asked_from(self.strategy, self._repeat, self.strategy.start(self._repeat))

    def finished(self) -> bool:
        return self._has_ended

    async def give_up(self, reason: str) -> None:
        self._end(Status.FAILED, reason, {})

    async def advance(self, inputs: Future, natures: dict[int, tasks.NatureReport]) -> None:
        """Run what is left of a generation, or else its barrier."""
        nature = natures[self._repeat]
        if nature.failure:
            await self.give_up(nature.failure)
            return
        try:
            if self.current.truth_digest not in (None, nature.digest):  # A truth with unseeded draws came out anew.
                self.current = self._first_generation()
            self.current.truth_digest = nature.digest
            self._credit()
            if self.current.pending.any():
                await self._run_generation()
            else:
                await self._conclude(inputs)
        except StrategyError as error:
            await self.give_up(str(error))

    def note(self, rows: Array, scores: Scores, status: Array, reasons: Array) -> None:
        """Take up what became of some runs of the generation."""
        self.current.note(rows, scores, status, reasons)
        self._credit()
        if time.monotonic() > self._next_checkpoint_time:
            self.save({}, 0)

    def _runs_per_task(self, runs: int, enlargement: int = 1) -> int:
        job = self.job
        run_seconds = job.run_seconds(self.remote_inputs.variant)
        run_seconds = run_seconds and run_seconds * enlargement
        most = packing.points_per_task(
            self.system.enlarged(enlargement), 1, job.pack, run_seconds, runs * job.estimates_left, job.pool.threads
        )
        return packing.even_size(runs, most) if job.pack == "auto" else most

    def _settings_at(self, theta: Array) -> tuple[Array, Array]:
        """Return the settings vectors (runs, numbers) of θ (runs, parameters), and why each cannot run, or nothing."""
        settings = np.tile(self._settings, (len(theta), 1))
        self.strategy.put_natural(theta, settings)
        can_run = self._admissible_values(theta).all(axis=1)
        faults = np.full(len(theta), self.inadmissible, object)
        faults[can_run] = self.system.noise_faults(settings[can_run])
        return settings, faults

    def _admissible_values(self, theta: Array) -> Array:
        """Return a mask in the shape of θ (runs, parameters)."""
        prior = self.strategy.prior
        return np.isfinite(theta) & (theta >= prior.natural_lower) & (theta <= prior.natural_upper)

    async def _run_generation(self) -> None:
        """Run the pending filters, with no more tasks under way than the pool allows."""
        settings, faults = self._settings_at(self.current.request.theta)
        enlargement = self.current.request.enlargement
        if sizes.run_bytes(self.system.enlarged(enlargement)) > limits.RUN_BYTES:
            faults[:] = f"With {enlargement} times the members, a run would need more memory than the limit."
        impossible = np.flatnonzero(self.current.pending & (faults != ""))
        if len(impossible):
            self.note(impossible, {}, np.full(len(impossible), DIVERGED), faults[impossible])
        waiting = np.flatnonzero(self.current.pending)
        under_way: set[asyncio.Task[None]] = set()
        try:
            while len(waiting) or under_way:
                while len(waiting) and len(under_way) < self.job.pool.task_limit:
                    size = self._runs_per_task(len(settings), enlargement)
                    self.parallel_tasks = math.ceil(len(settings) / size)
                    under_way.add(asyncio.create_task(_RequestedRuns(self, settings, waiting[:size]).run()))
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

    async def _conclude(self, inputs: Future) -> None:
        """Tell the strategy a generation's scores. If it answers, run one more filter for the store's scores."""
        run = self.current
        if run.failed.any():
            self._save_fallback()
        scores = {name: run.scores.get(name, np.full(len(run.pending), np.nan)) for name in self.system.plain_scores}
        conclusion = Conclusion()
        if run.generation > 0 or self._has_usable_run(scores):
            arguments = (run.repeat, run.state, scores, run.generation)
            conclusion = await self.job.pool.call(f"{self.strategy.method_name}-update", self.strategy.tell, *arguments)
        if conclusion.state is None and conclusion.answer is None:
            loss = run.first_failure or run.first_divergence or Loss(0, DIVERGED, "Its log-likelihood is not finite.")
            reason = f"{self.all_lost} {loss.reason}"
            self._end(tasks.OUTCOMES[loss.status], reason, {FAILED_FILTERS: np.array(run.failures)})
            return
        # An earlier release may have laid out the store for fewer generations. Its histories then end early.
        writer = self.job.tracker.writer
        history = {name: row[None] for name, row in conclusion.history.items() if run.generation < writer.length(name)}
        if conclusion.state is not None:
            self.current = run.followed_by(self.strategy, conclusion.state)
            self.save(history, run.generation)
            return
        assert conclusion.answer is not None
        at_estimate = await self._last_values(conclusion, inputs)
        has_failed = at_estimate.get("status") == Status.FAILED
        if has_failed:
            self._save_fallback()
        self.save(history, run.generation)
        reason = ""
        if run.first_failure:
            reason = f"The first run that failed: {run.first_failure.reason}"
        elif run.first_divergence and not has_failed:
            reason = f"The first run that was lost: {run.first_divergence.reason}"
        elif at_estimate["reason"]:
            reason = f"The run at the estimate was lost: {at_estimate['reason']}"
        failures = {FAILED_FILTERS: np.array(run.failures + has_failed)}
        self._end(Status.DONE, reason, at_estimate | conclusion.answer | failures)

    def _save_fallback(self) -> None:
        """Queue the checkpoint from which a retry goes on, unless an earlier generation has had a failure."""
        if not self.current.earlier_failures:
            fallbacks = {self._number: self.current.before_failures().checkpoint()}
            self.job.tracker.record(Results(np.array([self._number]), {}, fallbacks=fallbacks))

    def _has_usable_run(self, scores: Scores) -> bool:
        return bool(np.isfinite(scores["log_likelihood"]).any())

    async def _last_values(self, conclusion: Conclusion, inputs: Future) -> dict[str, Array]:
        """Return the store's variables that an answer lacks, which are those of one filter at the estimate."""
        assert conclusion.scored_at is not None
        settings, (fault,) = self._settings_at(conclusion.scored_at[None])
        if fault:
            return {"reason": fault}
        unit = _RunAtEstimate(self, settings)
        await unit.run()
        return unit.values

    def note_pause(self) -> None:
        """Keep the runs that a task has left unfinished."""
        self.save({}, 0)

    def save(self, pieces: dict[str, Array], start: int) -> None:
        """Queue a checkpoint for the store, behind these pieces of the run's variables, which begin at ``start``."""
        rows = {name: value[None] for name, value in pieces.items()}
        checkpoints = {self._number: self.current.checkpoint()}
        results = Results(np.array([self._number]), rows, dict.fromkeys(rows, start), checkpoints)
        self.job.tracker.record(results)
        pause = max(_CHECKPOINT_SECONDS, results.nbytes / _CHECKPOINT_BYTES_PER_SECOND)
        self._next_checkpoint_time = time.monotonic() + pause

    def _end(self, status: Status, reason: str, values: dict[str, Array]) -> None:
        values = values | {"status": np.array(status, np.int8), "reason": np.array(reason, object)}
        rows = {name: np.asarray(value)[None] for name, value in values.items()}
        cycles_left = self.system.filter_cycles - self._credited_cycles
        self.job.tracker.record(Results(np.array([self._number]), rows), cycles_left, computed=False)
        self._has_ended = True

    def _credit(self) -> None:
        """Tell the tracker how far the run has come."""
        cycles = min(self.current.ended_runs * self.system.cycles, int(_MOST_CREDIT * self.system.filter_cycles))
        self.job.tracker.credit(cycles - self._credited_cycles)
        self._credited_cycles = cycles


class _RequestedRuns(FilterRuns):
    """Some ``rows`` of a generation, which are also their keys. ``settings`` is the whole generation's."""

    wants_outputs = False

    def __init__(self, owner: StrategyUnit, settings: Array, rows: Array) -> None:
        run = owner.current
        runs = Runs(rows, np.arange(len(rows)), np.full(len(rows), run.repeat), np.asarray(run.request.streams)[rows])
        super().__init__(owner.job, owner.remote_inputs, settings[rows], runs, run.paused)
        self.task_name = f"{owner.strategy.method_name}-draw"
        self.enlargement = run.request.enlargement
        self._owner = owner

    async def advance(self, inputs: Future, natures: dict[int, tasks.NatureReport]) -> None:
        run = self._owner.current
        if natures[run.repeat].digest == run.truth_digest:
            await super().advance(inputs, natures)
        else:  # The strategy is about to start again.
            self.runs = self.runs[:0]

    def record(self, advance: Advance) -> None:
        self.job.tracker.count_computed(len(advance.keys) * len(advance.cycles))
        if advance.states:
            self._owner.note_pause()
            return
        values = advance.values
        status = np.array([_FILTER_STATUS[outcome] for outcome in values["status"].tolist()])
        scores = {name: values[name] for name in self.system.plain_scores}
        self._owner.note(advance.keys, scores, status, values["reason"])

    def fail(self, keys: Array, reason: str) -> None:
        self._owner.note(keys, {}, np.full(len(keys), FAILED), np.full(len(keys), reason, object))


class _RunAtEstimate(FilterRuns):
    """One filter at a strategy's estimate. When it has ended, ``values`` has its variables for the store."""

    def __init__(self, owner: StrategyUnit, settings: Array) -> None:
        zero = np.zeros(1, int)
        runs = Runs(np.array([AT_ESTIMATE]), zero, np.array([owner.current.repeat]), zero)
        super().__init__(owner.job, owner.remote_inputs, settings, runs, owner.current.paused)
        self.task_name = f"{owner.strategy.method_name}-mean"
        self._owner = owner
        self.values: dict[str, Array] = {}

    def record(self, advance: Advance) -> None:
        values = {name: value[0] for name, value in advance.values.items()}
        pieces = {name: values.pop(name) for name in TRAJECTORIES if name in values}
        self._owner.save(pieces, advance.cycles.start)
        self.values = values

    def fail(self, keys: Array, reason: str) -> None:
        self.values = {"status": np.array(Status.FAILED), "reason": np.array(reason, object)}
