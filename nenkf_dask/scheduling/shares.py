"""Deal a cluster's workers among the jobs that run on it at the same time.

A worker serves one job at a time. If jobs merely queued their tasks, one with short tasks and a barrier would spend
nearly all its time behind the long tasks of the others. Every few seconds the workers are assigned anew, toward the
jobs that have had the least of them for their priority. So a worker that cannot be split evenly goes round.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from distributed import Client

_TURN_SECONDS = 4.0
# An assignment is judged as if it lasted this long, which keeps workers from changing hands often.
_HORIZON_SECONDS = 8.0
_SCHEDULER_SECONDS_PER_TASK = 0.001


@dataclass(eq=False)
class Claim:
    """One job's part in the cluster."""

    priority: float = 1.0
    wanted_threads: int = 1  # that the whole job could use
    workers: set[str] = field(default_factory=set)  # that it has been assigned
    load: Counter[str] = field(default_factory=Counter)  # its tasks under way, by the worker's address
    left_out: set[str] = field(default_factory=set)  # the workers that it does not want
    wake: Callable[[], None] = lambda: None  # It is called when a worker may have become free for the job.
    served: float = 0.0  # its worker-seconds so far, over its priority

    @property
    def is_passed_over(self) -> bool:
        """Tell whether the job has neither a worker nor a task under way."""
        return not self.workers and not self.load.copy().total()

    def count_task(self) -> None:
        """The scheduler is shared too, so its time counts like a worker's. That matters only for very short tasks."""
        self.served += _SCHEDULER_SECONDS_PER_TASK / self.priority


class Shares:
    """The claims on one cluster. ``now`` is a time in seconds."""

    def __init__(self) -> None:
        self._claims: list[Claim] = []
        self._workers: dict[str, int] = {}  # the number of threads, by address
        self._counted_until = 0.0
        self._next_turn = 0.0

    @property
    def is_contested(self) -> bool:
        return len(self._claims) > 1

    def join(self, claim: Claim, now: float) -> None:
        """Add a job. It starts level with the one that has had the least, and wins a tie."""
        self._count_service(now)
        claim.served = min((other.served for other in self._claims), default=0.0)
        self._claims.insert(0, claim)
        self._assign(now)

    def leave(self, claim: Claim, now: float) -> None:
        self._count_service(now)
        self._claims.remove(claim)
        self._assign(now)

    def update(self, workers: dict[str, int], now: float) -> None:
        """Note which workers there are. This has to be called about once a second."""
        self._count_service(now)
        has_unwanted = any(claim.workers & claim.left_out for claim in self._claims)
        if workers != self._workers or has_unwanted or now >= self._next_turn:
            self._workers = dict(workers)
            self._assign(now)

    def wake_all(self) -> None:
        for claim in self._claims:
            claim.wake()

    def usable(self, claim: Claim) -> list[str]:
        """Return a job's workers, without those that still have tasks of the job that held them before."""
        others = [other for other in self._claims if other is not claim]
        return sorted(worker for worker in claim.workers if not any(other.load[worker] for other in others))

    def _count_service(self, now: float) -> None:
        seconds = now - self._counted_until
        self._counted_until = now
        if not self._claims:
            return
        for claim in self._claims:
            held = set(self.usable(claim)).union(+claim.load)
            claim.served += seconds * len(held) / claim.priority
        # A job that wanted few workers for a long time cannot save up more than this.
        most_credit = 2 * _HORIZON_SECONDS * len(self._workers) / min(claim.priority for claim in self._claims)
        floor = max(claim.served for claim in self._claims) - most_credit
        for claim in self._claims:
            claim.served = max(claim.served, floor)

    def _assign(self, now: float) -> None:
        """Each job keeps as many of its workers as it may. Those that leave some workers out choose first."""
        self._next_turn = now + _TURN_SECONDS
        counts = self._counts()
        for claim in self._claims:
            claim.workers = set(sorted(claim.workers.intersection(self._workers) - claim.left_out)[: counts[claim]])
        kept = set().union(*(claim.workers for claim in self._claims))
        free = set(self._workers)
        for claim in sorted(self._claims, key=lambda claim: -len(claim.left_out)):
            offered = sorted(free - claim.left_out, key=lambda each: (each not in claim.workers, each in kept, each))
            claim.workers = set(offered[: counts[claim]])
            free -= claim.workers
        for claim in self._claims:  # What one job has left out may serve another.
            claim.workers |= free - claim.left_out
            free &= claim.left_out
        self.wake_all()

    def _counts(self) -> Counter[Claim]:
        """Say how many workers each job gets. They go one at a time to the job that would otherwise be served least."""
        counts: Counter[Claim] = Counter()
        if not (self._claims and self._workers):
            return counts
        threads_per_worker = sum(self._workers.values()) / len(self._workers)

        def order(claim: Claim) -> tuple[bool, float]:
            has_enough = counts[claim] >= math.ceil(claim.wanted_threads / threads_per_worker)
            return has_enough, claim.served + (counts[claim] + 0.5) * _HORIZON_SECONDS / claim.priority

        for _ in self._workers:
            counts[min(self._claims, key=order)] += 1
        return counts


_SHARES: WeakKeyDictionary[Client, Shares] = WeakKeyDictionary()


def shares_of(client: Client) -> Shares:
    """All the jobs of one client have the same shares, as the service's do."""
    return _SHARES.setdefault(client, Shares())
