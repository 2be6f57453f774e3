"""Track a job's progress: which runs have ended and how fast it goes. All results pass through here to the store.

Work is measured in filter cycles: one forecast and one analysis of one filter.
"""

import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.failures import reason_of
from nenkf_dask.scheduling.progress import Progress, State
from nenkf_dask.store.logs import POINTER_TO_LOGS
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Writer

_RATE_SECONDS = 30.0  # The rate is measured over this much of the recent past, since workers come and go.
_FIRST_RESULT_SECONDS = 8.0  # A longer wait for the first result is explained to the user.


@dataclass(frozen=True)
class _Sample:
    """The filter cycles that this attempt had computed at one moment."""

    time: float
    cycles: int


class ProgressTracker:
    """The progress of one attempt at a job, which starts from what earlier attempts left in the store."""

    def __init__(self, plan: Plan, writer: Writer, stage: Array | bool = True) -> None:
        """The mask ``stage`` (points, repeats) may leave some of the runs for later."""
        self.plan = plan
        self.writer = writer
        status = writer.status()
        # This mask (points, repeats) holds the runs of this attempt: those that are pending, and those that failed.
        self.todo = np.isin(status, (Status.PENDING, Status.FAILED)) & stage
        self.counts = np.bincount(status[~self.todo], minlength=len(Status))  # of the runs, by status
        self.first_attempt = not np.isin(status, (Status.DONE, Status.DIVERGED, Status.FAILED)).any()
        self.runs = int(status.size - self.counts[Status.SKIPPED])
        self._ended_at_most = self.ended + int(self.todo.sum())
        self.failure = ""  # the reason of the first run that failed
        self.warnings: list[str] = []  # about the workers
        self.tasks = 0  # that have run filters in this attempt

        self._total_cycles = 0
        self._done_cycles = 0  # with those of earlier attempts, and those that a run skips by ending early
        for variant in plan.variants:
            variant_status = status[plan.points_of(variant)]
            cycles_per_run = variant.system.filter_cycles
            self._total_cycles += cycles_per_run * int((variant_status != Status.SKIPPED).sum())
            self._done_cycles += cycles_per_run * int(np.isin(variant_status, (Status.DONE, Status.DIVERGED)).sum())
        self._computed_cycles = 0  # only those that this attempt has really computed, which give the rate
        self._started = time.monotonic()
        self._samples: deque[_Sample] = deque()

    @property
    def ended(self) -> int:
        """Count the runs that are done, diverged or failed."""
        return int(self.counts[[Status.DONE, Status.DIVERGED, Status.FAILED]].sum())

    @property
    def has_ended(self) -> bool:
        """Tell whether all the runs of this attempt have ended."""
        return self.ended == self._ended_at_most

    @property
    def failed(self) -> int:
        """Count the runs that have failed in this attempt."""
        return int(self.counts[Status.FAILED])

    def run_numbers(self, points: Array | int, repeats: Array | list[int]) -> Array:
        """Return these runs' numbers in the store. ``points`` and ``repeats`` broadcast against each other."""
        return np.asarray(points) * self.plan.repeats + np.asarray(repeats, np.intp)

    def record(self, results: Results, cycles: int = 0, *, computed: bool = True) -> None:
        """Queue results for the store, and count ``cycles`` as done. Only ``computed`` cycles enter the rate."""
        self.writer.put(results)
        self.credit(cycles)
        if computed:
            self.count_computed(cycles)
        if "status" in results.values:
            status = results.values["status"]
            self.counts += np.bincount(status, minlength=len(Status))
            if not self.failure:
                reasons = results.values["reason"][status == Status.FAILED]
                self.failure = f"{reason_of(reasons[0]).rstrip('.')}. {POINTER_TO_LOGS}" if len(reasons) else ""

    def credit(self, cycles: int) -> None:
        self._done_cycles += cycles

    def count_computed(self, cycles: int) -> None:
        """Count filter cycles toward the rate."""
        self._computed_cycles += cycles

    def fail(self, runs: Array, reason: str, cycles: int) -> None:
        """End runs that cannot be computed. Each had ``cycles`` filter cycles to go."""
        reasons = np.array([reason] * len(runs), object)  # np.full would copy a long log for each run.
        values = {"status": np.full(len(runs), Status.FAILED, np.int8), "reason": reasons}
        self.record(Results(runs, values), cycles * len(runs), computed=False)

    def progress(self, state: State, message: str = "") -> Progress:
        rate = self._measure_rate()
        seconds_left = None
        if rate and state == "running":
            seconds_left = (self._total_cycles - self._done_cycles) / rate
        return Progress(
            state=state,
            fraction=self._done_cycles / max(self._total_cycles, 1),
            runs=self.runs,
            ended=self.ended,
            diverged=int(self.counts[Status.DIVERGED]),
            failed=self.failed,
            rate=rate,
            seconds_left=seconds_left,
            message=message or (self.warnings[-1] if self.warnings else ""),
            warnings=self.warnings.copy(),
        )

    def _measure_rate(self) -> float:
        """Take a sample, and return the recent filter cycles per second. That is 0 until the samples span a second."""
        now = time.monotonic()
        if not self._computed_cycles:  # The time before the first result is mostly start-up, and is left out.
            self._samples.clear()
        self._samples.append(_Sample(now, self._computed_cycles))
        # The oldest sample is dropped once the next is old enough too, unless no result has come since that one.
        while len(self._samples) > 2:
            second_oldest = self._samples[1]
            if second_oldest.time >= now - _RATE_SECONDS or second_oldest.cycles >= self._computed_cycles:
                break
            self._samples.popleft()
        oldest = self._samples[0]
        seconds = now - oldest.time
        if seconds <= 1:
            return 0.0
        return (self._computed_cycles - oldest.cycles) / seconds

    def reason_for_delay(self) -> str:
        """Say why the job has no result yet, if that takes long. Otherwise the text is empty."""
        if not self.tasks and time.monotonic() - self._started > _FIRST_RESULT_SECONDS:
            return "No result yet. The truth of a twin comes first, and a first run here also compiles the kernels."
        return ""
