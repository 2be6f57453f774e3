"""Choose the worker for each of a job's tasks. A long task waits here, and not on a worker, until one is free."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nenkf_dask.scheduling.roster import Roster
from nenkf_dask.scheduling.shares import Claim, Shares

# Each thread has tasks for about this long under way. That is enough to hide the round trip to the driver, and little
# for another job to wait for.
QUEUED_SECONDS = 0.3
_LONG_TASK_SECONDS = 1.0  # Beside such a task the round trip is nothing, so none is queued behind it.

# A function that returns the workers that may take a task. They need not be among the job's share.
Choice = Callable[[], list[str]]


@dataclass(frozen=True)
class _Waiting:
    """A task in the line."""

    choice: Choice | None
    worker: asyncio.Future[str]


class Placement:
    """The loads that one job puts on its workers. ``cores`` are those of one call of the model, if they are stated."""

    def __init__(self, roster: Roster, shares: Shares, claim: Claim, cores: int | None) -> None:
        self.task_seconds = 1.0  # of arithmetic in a recent task
        self._roster = roster
        self._shares = shares
        self._claim = claim
        self._cores = cores
        self._line: list[_Waiting] = []
        claim.wake = self.serve_line

    def calls_at_once(self, workers: Iterable[str]) -> dict[str, int]:
        """Return how many calls each of these workers may take. Those that get no share of the cores are left out."""
        roster = self._roster
        threads = {worker: roster.usable[worker] for worker in sorted(workers) if worker in roster.usable}
        if self._cores is None:
            return threads
        threads_of_node: Counter[str] = Counter()
        for facts in roster.facts.values():
            threads_of_node[facts.node] += facts.threads
        by_node = defaultdict(list)
        for worker in threads:
            if roster.facts[worker].is_attended:
                by_node[roster.facts[worker].node].append(worker)
        calls: Counter[str] = Counter()
        for node, own in by_node.items():
            # Other jobs may hold some of the node's workers, and with them their part of its cores.
            cores = roster.facts[own[0]].cores * sum(threads[worker] for worker in own) // threads_of_node[node]
            rounds = range(max(threads[worker] for worker in own))
            places = [worker for number in rounds for worker in own if number < threads[worker]]
            calls.update(places[: max(1, cores // self._cores)])
        return dict(calls)

    @property
    def own(self) -> dict[str, int]:
        """The job may give tasks to these workers now. The values are the calls that each takes at once."""
        return self.calls_at_once(self._shares.usable(self._claim))

    def idle_places(self) -> list[str]:
        """Return a worker for each thread that the job leaves idle, with the best workers first."""
        if self._line:
            return []
        places = [worker for worker, calls in self.own.items() for _ in range(calls - self._claim.load[worker])]
        return sorted(places, key=self._roster.standing, reverse=True)

    def reserve(self, worker: str) -> None:
        """Count a task toward a worker's load, until :meth:`release`."""
        self._claim.load[worker] += 1

    def release(self, *workers: str) -> None:
        self._claim.load -= Counter(workers)
        self._shares.wake_all()

    @contextmanager
    def least_busy(self, count: int, choice: Choice | None = None) -> Iterator[list[str]]:
        """Yield a worker for each of ``count`` tasks, which count toward its load during the ``with`` block.

        Left alone, Dask puts a task where its input is, and one nature run would draw a whole sweep to one worker.
        """
        workers = self.calls_at_once(choice()) if choice else self.own
        chosen = []
        for _ in range(count):
            chosen.append(self._least_busy(workers))
            self.reserve(chosen[-1])
        try:
            yield chosen
        finally:
            self.release(*chosen)

    def _least_busy(self, workers: dict[str, int]) -> str:
        load = self._claim.load
        return min(workers, key=lambda worker: (load[worker] / workers[worker], -self._roster.standing(worker)))

    async def free_worker(self, choice: Choice | None = None) -> str:
        """Wait in line for a worker with room, and reserve it. A task that has few to choose from goes first."""
        waiting = _Waiting(choice, asyncio.get_running_loop().create_future())
        self._line.insert(0 if choice else len(self._line), waiting)
        self.serve_line()
        try:
            return await waiting.worker
        except asyncio.CancelledError:
            if not waiting.worker.cancelled():
                self.release(waiting.worker.result())
            raise

    def serve_line(self) -> None:
        """Give a worker to each task in the line for which there is room."""
        if not self._line:
            return
        own = self.own
        is_full = False
        for waiting in self._line:
            if waiting.worker.done() or (is_full and not waiting.choice):
                continue
            workers = self.calls_at_once(waiting.choice()) if waiting.choice else own
            worker = self._least_busy(workers) if workers else None
            if worker and self._has_room(self._claim.load[worker] / workers[worker]):
                self.reserve(worker)
                waiting.worker.set_result(worker)
            elif not waiting.choice:
                is_full = True
        self._line = [waiting for waiting in self._line if not waiting.worker.done()]

    def _has_room(self, tasks_per_thread: float) -> bool:
        """Among other jobs even short tasks are queued sparingly, so that a worker can soon change hands."""
        if tasks_per_thread < 1:
            return True
        if self._shares.is_contested:
            return tasks_per_thread < QUEUED_SECONDS / self.task_seconds
        return self.task_seconds < _LONG_TASK_SECONDS
