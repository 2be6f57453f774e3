"""Which of a cluster's workers one job can trust, and what the user is told about the others.

A worker is not used while Dask has paused it, while it is silent, after it has failed what others then finished, or
while it is one of two that cannot reach each other. Times are those of ``time.monotonic``.
"""

import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum

from nenkf_dask.clusters.census import WorkerFacts
from nenkf_dask.clusters.silence import Silences
from nenkf_dask.failures import reason_of
from nenkf_dask.scheduling.progress import duration

_SILENT_SECONDS = 40.0  # after which a worker is given up
_BLOCKED_SECONDS = 3.0  # A worker also pauses for a moment as it starts, or while it spills to the disk.
_RETURN_SECONDS = 15.0  # within which a nanny has replaced a worker that died
_LEFT_OUT_SECONDS = 300.0  # The fault may pass, so a worker then gets another chance.
_STRIKES = 2  # runs that a worker has failed and others have finished, with no success between them
_QUEUED_HEARTBEATS = 3  # that have to show a task as waiting, since the first may be older than the task


class Standing(IntEnum):
    """How much a failure on a worker says about the run, judging by the worker's runs of this job so far."""

    ONLY_FAILED = 0
    FAILED_LATELY = 1
    UNTRIED = 2
    WORKING = 3


@dataclass(frozen=True)
class Link:
    """One worker has to fetch a result from another."""

    fetcher: str
    holder: str


def patience() -> float:
    """Return the seconds without a heartbeat, or without an input's arrival, after which that is looked into."""
    return _SILENT_SECONDS / 4


class Roster:
    """The workers as the latest census found them, with their records in this job."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.facts: dict[str, WorkerFacts] = {}  # by address
        self.usable: dict[str, int] = {}  # the threads of each worker that may get tasks
        self.blocked: set[str] = set()  # These have taken no new task for a while.
        self.warnings: list[str] = []
        self._clock = clock
        self._expected: tuple[int, float] = (0, clock())  # how many workers there were before one left, and when
        self._silences = Silences()
        self._since: dict[Hashable, float] = {}  # when each condition that still holds was first seen
        self._heartbeats_queued: Counter[str] = Counter()  # by the task's key
        self._standings: dict[str, Standing] = {}
        self._strikes: Counter[str] = Counter()
        self._failing: dict[str, float] = {}  # when each worker was left out for its failures
        self._broken_links: dict[Link, float] = {}  # when each was found

    def update(self, facts: dict[str, WorkerFacts]) -> None:
        now = self._clock()
        if len(facts) < len(self.facts):
            self._expected = (len(self.facts), now)
        heartbeats: Counter[str] = Counter()
        conditions: list[Hashable] = []
        for worker, new in facts.items():
            old = self.facts.get(worker)
            for key in new.queued:
                heartbeats[key] = self._heartbeats_queued[key] + bool(old and new.heartbeat != old.heartbeat)
            if new.is_paused or new.is_occupied:
                conditions.append(worker)
            conditions += [(Link(worker, holder), key) for key, holder in new.awaited]
        self.facts = facts
        self._silences.update({worker: new.last_seen for worker, new in facts.items()}, now)
        self._heartbeats_queued = heartbeats
        self._since = {condition: self._since.get(condition, now) for condition in conditions}
        self.blocked = {worker for worker in facts if now - self._since.get(worker, now) > _BLOCKED_SECONDS}
        self._failing = {worker: at for worker, at in self._failing.items() if now - at < _LEFT_OUT_SECONDS}
        self._broken_links = {link: at for link, at in self._broken_links.items() if now - at < _LEFT_OUT_SECONDS}
        self._choose_usable()

    @property
    def responsive(self) -> dict[str, int]:
        """These workers would take a task of any job. The values are their threads."""
        heard = (worker for worker in self.facts if not self._is_quiet(worker))
        return {worker: self.facts[worker].threads for worker in heard if worker not in self.blocked}

    def _is_quiet(self, worker: str) -> bool:
        """On a large cluster, Dask asks for fewer heartbeats."""
        return self.facts[worker].silent_seconds > patience() + len(self.facts) / 50

    def _choose_usable(self) -> None:
        working = {worker: threads for worker, threads in self.responsive.items() if worker not in self._failing}
        apart = _fewest_to_leave_out([link for link in self._broken_links if {link.fetcher, link.holder} <= {*working}])
        self.usable = {worker: threads for worker, threads in working.items() if worker not in apart}

    @property
    def expects_a_return(self) -> bool:
        """A worker has gone so lately that its nanny may be about to replace it."""
        count, since = self._expected
        return len(self.facts) < count and self._clock() - since < _RETURN_SECONDS

    def is_waiting(self, key: str) -> bool:
        """Tell whether a task has been seen to wait for a thread of its worker."""
        return self._heartbeats_queued[key] >= _QUEUED_HEARTBEATS

    def standing(self, worker: str) -> Standing:
        return self._standings.get(worker, Standing.UNTRIED)

    def note_outcome(self, worker: str, *, has_worked: bool, has_failed: bool) -> None:
        """Note whether the model has worked in a worker's task, and whether it has failed. It may have done both."""
        has_ever_worked = has_worked or self.standing(worker) in (Standing.WORKING, Standing.FAILED_LATELY)
        if has_failed:
            self._standings[worker] = Standing.FAILED_LATELY if has_ever_worked else Standing.ONLY_FAILED
        elif has_worked:
            self._standings[worker] = Standing.WORKING
            self._strikes.pop(worker, None)

    def blame(self, worker: str, failure: str) -> None:
        """Note that another worker has finished a run in which this one had a ``failure``."""
        self._strikes[worker] += 1
        if self._strikes[worker] < _STRIKES or worker not in self.usable or len(self.usable) == 1:
            return
        self._failing[worker] = self._clock()
        self._choose_usable()
        self._warn(
            f"{self._name(worker)} fails runs that other workers finish, so it is left out for "
            f"{duration(_LEFT_OUT_SECONDS)} at a time. No result comes from its failures.",
            reason_of(failure),
        )

    def silent_workers(self) -> list[str]:
        """Name those that have been silent for too long, and return the ones to remove from the scheduler.

        One that has neither a witness nor work of this job stays, since it may be busy with the user's own work.
        """
        silent = [worker for worker, seconds in self._silences.seconds.items() if seconds > _SILENT_SECONDS]
        for worker in silent:
            self._warn(
                f"{self._name(worker)} has been silent for {duration(_SILENT_SECONDS)}, so its tasks go to other "
                "workers. Its node may be frozen, or its link cut."
            )
        return [worker for worker in silent if self.facts[worker].has_job or self.facts[worker].is_attended]

    def doubtful_links(self) -> set[Link]:
        """Find the links over which a result has been due for long, and start their clocks again."""
        now = self._clock()
        overdue = [each for each, since in self._since.items() if isinstance(each, tuple) and now - since > patience()]
        self._since |= dict.fromkeys(overdue, now)
        return {link for link, _ in overdue}

    def note_broken(self, link: Link) -> bool:
        """Note that a link does not work. Return False if that is only because one of its workers is gone or silent."""
        ends = (link.fetcher, link.holder)
        if any(worker not in self.facts or self._is_quiet(worker) for worker in ends):
            return False
        self._broken_links[link] = self._clock()
        self._choose_usable()
        self._warn(
            f"{self._name(link.fetcher)} cannot reach the worker {link.holder}, so one of the two is left out. Workers "
            "fetch from each other directly: open their ports between the nodes, or choose them with --worker-port."
        )
        return True

    @property
    def trouble(self) -> str:
        """Say why workers take no tasks just now, or return an empty text."""
        paused = sorted(worker for worker in self.blocked if self.facts[worker].is_paused)
        if paused:
            more = f" and {len(paused) - 1:,} more" if len(paused) > 1 else ""
            return (
                f"Dask has paused the worker {paused[0]}{more}, as it does at 80% of a worker's memory limit. "
                "Tasks wait there. Start the workers with a larger --memory-limit, or with 0 for none."
            )
        if self.blocked and not self.usable:
            worker = self._name(min(self.blocked))
            return f"{worker} is still in a call of a job that has ended. If that lasts, restart it."
        return ""

    def _name(self, worker: str) -> str:
        host_name = self.facts[worker].node.partition(" ")[0]
        return f"The worker {worker}" if host_name in worker else f"The worker {worker} on {host_name}"

    def _warn(self, sentence: str, detail: str = "") -> None:
        if not any(warning.startswith(sentence) for warning in self.warnings):
            self.warnings.append(f"{sentence} {detail}".strip())


def _fewest_to_leave_out(broken: Iterable[Link]) -> set[str]:
    """Choose workers without which no link is broken. In a tie the holder goes, since it may refuse all connections."""
    links = list(broken)
    left_out = set()
    while links:
        ends = Counter([*(link.holder for link in links), *(link.fetcher for link in links)])
        ((worker, _),) = ends.most_common(1)
        left_out.add(worker)
        links = [link for link in links if worker not in (link.fetcher, link.holder)]
    return left_out
