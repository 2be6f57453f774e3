"""One job's view of a cluster: its workers, where the next task should go, and how many tasks may be under way.

All of it runs on the Dask client's event loop.
"""

import asyncio
import itertools
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import Client, Future, KilledWorker

from nenkf_dask.errors import RunError
from nenkf_dask.execution.nested_tasks import EnsemblesLostError

_POLL_SECONDS = 0.25
_QUEUED_SECONDS = (
    0.3  # of work per thread: enough to hide the trip to the driver, and little for another job to wait for
)


class WorkLostError(Exception):
    """Tasks were lost with their workers. ``fatal`` says that workers died again and again while running them."""

    def __init__(self, fatal: bool = False) -> None:
        super().__init__()
        self.fatal = fatal


class Pool:
    """The workers as one job sees them."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.workers: dict[str, int] = {}  # threads by address
        self.task_seconds = 1.0  # of arithmetic in a recent task
        self._load: Counter[str] = Counter()
        self._keys = (f"0{job}-{number}" for job in [uuid.uuid4().hex[:12]] for number in itertools.count())

    @property
    def threads(self) -> int:
        """Of all the workers; at least 1."""
        return max(1, sum(self.workers.values()))

    @property
    def window(self) -> int:
        """How many tasks the job may have under way."""
        return 1 + self.threads * round(min(max(_QUEUED_SECONDS / max(self.task_seconds, 1e-6), 2), 16))

    def key(self, name: str) -> str:
        """A new task key. The dashboard groups tasks by ``name``."""
        return f"{name}-{next(self._keys)}"

    async def watch(self) -> None:
        """Keep ``workers`` up to date, for as long as the scheduler answers."""
        while True:
            try:
                if self.client.status != "running" or self.client.scheduler is None:
                    raise OSError
                self.workers = await self.client.scheduler.ncores()
            except OSError:
                raise RunError("The connection to the scheduler was lost.") from None
            await asyncio.sleep(_POLL_SECONDS if self.workers else _POLL_SECONDS / 10)

    async def some_workers(self) -> None:
        """Wait until there is a worker."""
        while not self.workers:
            await asyncio.sleep(_POLL_SECONDS / 10)

    @contextmanager
    def places(self, count: int) -> Iterator[list[str]]:
        """The least busy workers for ``count`` tasks, which count as busy for the duration.

        Left alone, Dask puts a task where its input is, and one nature run would draw a whole sweep to one worker.
        """
        workers, chosen = sorted(self.workers), []
        for _ in range(count):
            chosen.append(min(workers, key=lambda worker: self._load[worker] / self.workers[worker]))
            self._load[chosen[-1]] += 1
        try:
            yield chosen
        finally:
            self._load -= Counter(chosen)

    def submit(self, name: str, function: Callable[..., Any], *arguments: Any, near: str | None = None) -> Future:
        """Submit a task, preferably to the worker ``near``."""
        placement = {"workers": [near], "allow_other_workers": True} if near else {}
        return self.client.submit(function, *arguments, key=self.key(name), **placement)

    async def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result of one task, on the least busy worker."""
        await self.some_workers()
        with self.places(1) as (worker,):
            return (await self.gather([self.submit(name, function, *arguments, near=worker)]))[0]

    async def gather(self, futures: Sequence[Future], pinned: Sequence[str] = ()) -> list[Any]:
        """The futures' results, unless they are lost or one of the workers that they are ``pinned`` to leaves."""
        gathering = asyncio.ensure_future(self._results(futures))
        try:
            while not (await asyncio.wait([gathering], timeout=_POLL_SECONDS if pinned else None))[0]:
                if not self.workers.keys() >= set(pinned):
                    raise WorkLostError
            return gathering.result()
        finally:
            gathering.cancel()
            for future in futures:
                future.release()

    async def _results(self, futures: Sequence[Future]) -> list[Any]:
        try:
            return await self.client.gather(list(futures), direct=False, asynchronous=True)
        except (KilledWorker, EnsemblesLostError, CancelledError) as error:
            raise WorkLostError(fatal=isinstance(error, KilledWorker)) from None
        except asyncio.CancelledError:
            if any(future.cancelled() for future in futures):  # by the scheduler, rather than by us
                raise WorkLostError from None
            raise
