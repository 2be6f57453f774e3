"""One run of a strategy as the driver holds it: the strategy's state, the generation under way, and its checkpoint."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord, named_under, under
from nenkf_dask.experiment.systems.strategy import BoundStrategy
from nenkf_dask.filters.status import FAILED, RUNNING
from nenkf_dask.scheduling.filter_tasks import PausedRun
from nenkf_dask.strategies.interface import Request, Scores

AT_ESTIMATE = -1  # the key of the last filter run


@dataclass(frozen=True, order=True)
class Loss:
    """A filter run that diverged or failed. The earliest is kept, so that it does not depend on the tasks' order."""

    position: int  # among the filter runs of all the generations
    status: int
    reason: str


@dataclass(eq=False)
class StrategyRun:
    """One repeat at one point."""

    repeat: int
    state: ArrayRecord
    request: Request
    pending: Array  # (runs,): which of the request's runs have yet to end
    failed: Array  # (runs,): which of them have failed
    scores: Scores = field(default_factory=dict)  # of those that have ended
    generation: int = 0  # counted from 0
    earlier_runs: int = 0  # in the generations before
    earlier_failures: int = 0  # among those
    first_divergence: Loss | None = None
    first_failure: Loss | None = None
    truth_digest: str | None = None  # of the nature run that its filters have been following
    paused: dict[int, PausedRun] = field(default_factory=dict)  # long runs that have begun, by their rows

    @classmethod
    def asked_from(cls, strategy: BoundStrategy, repeat: int, state: ArrayRecord) -> Self:
        request = strategy.ask(repeat, state)
        runs = len(request.theta)
        return cls(repeat, state, request, pending=np.ones(runs, bool), failed=np.zeros(runs, bool))

    @classmethod
    def restore(cls, strategy: BoundStrategy, repeat: int, arrays: dict[str, Array]) -> Self:
        if "generation" not in arrays:  # This is a posterior of format 2, whose state holds the scores.
            so_far = arrays["sampler.log_likelihoods"]
            arrays = {"generation": np.array(len(so_far) - 1), "earlier_runs": np.array(so_far[:-1].size), **arrays}
            arrays["scores.log_likelihood"] = so_far[-1].copy()
        run = cls.asked_from(strategy, repeat, strategy.method.state_type.from_arrays(named_under("sampler.", arrays)))
        run.pending = arrays["pending"]
        run.scores = named_under("scores.", arrays)
        run.generation = int(arrays["generation"])
        run.earlier_runs = int(arrays["earlier_runs"])
        run.truth_digest = str(arrays["truth"])
        for prefix in ("loss.", "failure."):
            if loss := named_under(prefix, arrays):
                run._note_loss(Loss(int(loss["position"]), int(loss["status"]), str(loss["reason"])))
        # An earlier release kept only its first loss, of either kind.
        run.failed = arrays.get("failed", run.failed)
        run.earlier_failures = int(arrays.get("earlier_failures", run.first_failure is not None))
        for row in {int(name.partition(".")[0]) for name in named_under("paused.", arrays)}:
            run.paused[row] = PausedRun.restore(named_under(f"paused.{row}.", arrays))
        return run

    def checkpoint(self) -> dict[str, Array]:
        """Copy all that the run needs in order to go on, even within a generation."""
        arrays = under("sampler.", self.state.arrays())
        arrays |= under("scores.", {name: values.copy() for name, values in self.scores.items()})
        arrays["pending"] = self.pending.copy()
        arrays["generation"] = np.array(self.generation)
        arrays["earlier_runs"] = np.array(self.earlier_runs)
        arrays["truth"] = np.array(self.truth_digest)
        arrays["failed"] = self.failed.copy()
        arrays["earlier_failures"] = np.array(self.earlier_failures)
        for prefix, loss in (("loss.", self.first_divergence), ("failure.", self.first_failure)):
            if loss:
                arrays |= under(prefix, {name: np.array(value) for name, value in vars(loss).items()})
        for row, run in self.paused.items():
            arrays |= under(f"paused.{row}.", run.checkpoint())
        return arrays

    def before_failures(self) -> Self:
        """Return the run as if those of this generation's filter runs that failed had not begun."""
        return replace(self, pending=self.pending | self.failed, failed=np.zeros_like(self.failed), first_failure=None)

    @property
    def failures(self) -> int:
        return self.earlier_failures + int(self.failed.sum())

    @property
    def ended_runs(self) -> int:
        return self.earlier_runs + int(np.sum(~self.pending))

    def note(self, rows: Array, scores: Scores, status: Array, reasons: Array) -> None:
        """Take up what became of some of the request's runs."""
        for name, values in scores.items():
            if name not in self.scores:
                self.scores[name] = np.full((len(self.pending), *values.shape[1:]), np.nan)
            self.scores[name][rows] = values
        self.pending[rows] = False
        self.failed[rows] = status == FAILED
        for i in np.flatnonzero(status != RUNNING):
            self._note_loss(Loss(self.earlier_runs + int(rows[i]), int(status[i]), reasons[i]))

    def _note_loss(self, loss: Loss) -> None:
        if loss.status == FAILED:
            self.first_failure = min(loss, self.first_failure or loss)
        else:
            self.first_divergence = min(loss, self.first_divergence or loss)

    def followed_by(self, strategy: BoundStrategy, state: ArrayRecord) -> Self:
        run = self.asked_from(strategy, self.repeat, state)
        run.generation = self.generation + 1
        run.earlier_runs = self.ended_runs
        run.earlier_failures = self.failures
        run.first_divergence = self.first_divergence
        run.first_failure = self.first_failure
        run.truth_digest = self.truth_digest
        return run
