"""One job's way to a cluster: it submits the tasks and fetches their results.

All of it runs on the Dask client's event loop.
"""

import asyncio
import itertools
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakSet

import cloudpickle
from distributed import Client, Future, KilledWorker

from nenkf_dask import __version__
from nenkf_dask.clusters import scaling
from nenkf_dask.clusters.attendant import Terms
from nenkf_dask.clusters.workers import run_task, worker_of
from nenkf_dask.errors import DifferenceError
from nenkf_dask.isolation import CrashError, run_isolated
from nenkf_dask.scheduling.doubts import Doubts, Failure
from nenkf_dask.scheduling.nested_tasks import EnsemblesLostError
from nenkf_dask.scheduling.placement import QUEUED_SECONDS, Choice, Placement
from nenkf_dask.scheduling.roster import Roster, patience
from nenkf_dask.scheduling.shares import Claim, shares_of

POLL_SECONDS = 0.25
SLOW_CYCLE_SECONDS = 2.0
_LARGE_ARGUMENT_BYTES = 2**20  # Dask warns of a graph of ten times this.
_FEWEST_TASKS_PER_THREAD = 2
_MOST_TASKS_PER_THREAD = 16

# After workers have died, a user's model runs in isolated processes for this long. If it crashes there, it stays there.
_SUSPICION_SECONDS = 30.0

WHOLE_TASK = "task"  # It stands in for a run among the doubts, if a task has raised an error.


class WorkLostError(Exception):
    """Tasks were lost with their workers. ``fatal`` says that workers died again and again while running them."""

    def __init__(self, fatal: bool = False) -> None:
        super().__init__()
        self.fatal = fatal


class NotBegunError(WorkLostError):
    """A task was taken back from a worker that has other things to do."""


def has_failed(future: Future) -> bool:
    return future.status in ("error", "cancelled")


def _pickled_bytes(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []  # Arrays are counted where they lie, without a copy.
    return len(cloudpickle.dumps(value, 5, buffers.append)) + sum(buffer.raw().nbytes for buffer in buffers)


def _identity(value: Any) -> Any:
    return value


class Pool:
    """The workers as one job sees them.

    ``cores`` are those of one call of its model, and ``lends_members`` says that the model takes one member at a time.
    """

    def __init__(self, client: Client, claim: Claim, cores: int | None = None, lends_members: bool = False) -> None:
        self.client = client
        # Dask groups tasks by the words of a key that come before the first that starts with a digit.
        self.job = f"0{uuid.uuid4().hex[:12]}"
        self.lends_members = lends_members
        self.wanted_calls = 1  # that the whole job could have under way at once
        self.slowest_cycle = 0.0  # in seconds, among those of one filter so far
        self.roster = Roster()
        self.shares = shares_of(client)
        self.claim = claim
        self.placement = Placement(self.roster, self.shares, self.claim, cores)
        self.demand = scaling.demand_of(client)
        self.cores = cores
        self._isolated_until = 0.0
        self._turns = itertools.count()
        self._task_numbers = itertools.count()
        self._futures: WeakSet[Future] = WeakSet()

    @property
    def own_workers(self) -> list[str]:
        """This job may give tasks to these workers now."""
        return list(self.placement.own)

    @property
    def threads(self) -> int:
        return max(1, sum(self.placement.calls_at_once(self.claim.workers).values()))

    @property
    def cluster_threads(self) -> int:
        return max(1, sum(self.placement.calls_at_once(self.roster.usable).values()))

    @property
    def task_limit(self) -> int:
        per_thread = QUEUED_SECONDS / self.placement.task_seconds
        per_thread = min(max(per_thread, _FEWEST_TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD)
        return 1 + self.threads * round(per_thread)

    @property
    def isolates(self) -> bool:
        """Tell whether the model is to run in isolated processes, where a crash does not take a worker with it."""
        return time.monotonic() < self._isolated_until

    def suspect_model(self, seconds: float = _SUSPICION_SECONDS) -> None:
        """Isolate the model for a while, to see whether it is what kills the workers."""
        self._isolated_until = max(self._isolated_until, time.monotonic() + seconds)

    def key(self, name: str) -> str:
        """Return a new task key. The dashboard groups tasks by ``name``."""
        self.claim.count_task()
        return f"{name}-{self.job}-{next(self._task_numbers)}"

    def terms(self, worker: str | None) -> Terms:
        calls_at_once = self.placement.calls_at_once([worker]).get(worker) if worker and self.cores else None
        lends_members = self.lends_members and self.cluster_threads > 1
        has_slow_cycles = self.slowest_cycle >= SLOW_CYCLE_SECONDS
        return Terms(self.job, patience(), lends_members, has_slow_cycles, calls_at_once)

    async def wait_for_workers(self, choice: Choice | None = None) -> None:
        """Wait until the job has at least one worker, or until there is one of this ``choice``."""
        while not (self.placement.calls_at_once(choice()) if choice else self.own_workers):
            await asyncio.sleep(POLL_SECONDS / 10)

    async def next_worker(self) -> str:
        """The job's workers take turns. The first also gets its first task, so a small job loads the kernels once."""
        await self.wait_for_workers()
        workers = self.own_workers
        return workers[next(self._turns) % len(workers)]

    async def ask_worker(self, worker: str, handler: str, **arguments: Any) -> Any:
        """Call a handler of a worker's attendant, through the scheduler."""
        scheduler: Any = self.client.scheduler
        return await scheduler.proxy(msg={"op": handler, **arguments}, worker=worker)

    async def start_over(self) -> None:
        """Cancel all the job's tasks and results on the cluster. Whoever waits for one gets a WorkLostError."""
        await self.client.cancel(list(self._futures), asynchronous=True)

    async def send(self, value: Any, worker: str | None = None, copies: int = 1) -> Any:
        """Return a task's argument as it is, or its future if it is too large for the scheduler to keep.

        A graph is to hold about ``copies`` values like it. Raises WorkLostError if the worker has gone.
        """
        if isinstance(value, Future | int | float | None) or copies * _pickled_bytes(value) < _LARGE_ARGUMENT_BYTES:
            return value
        workers = [worker or await self.next_worker()]
        try:
            (future,) = await self.client.scatter([value], workers, direct=False, hash=False, asynchronous=True)
        except (OSError, KeyError):
            raise WorkLostError from None
        self._futures.add(future)
        return future

    async def put(self, name: str, value: Any) -> Future:
        """Have a value on the cluster."""
        return await self.compute(name, _identity, value)

    async def submit(
        self, name: str, function: Callable[..., Any], *arguments: Any, worker: str | None = None, pinned: bool = False
    ) -> Future:
        """Submit ``function(*arguments)``. Unless the task is ``pinned``, it goes elsewhere if ``worker`` is gone."""
        sent = [await self.send(argument, worker) for argument in arguments]
        placement: dict[str, Any] = {}
        if worker or len(self.roster.usable) < len(self.roster.facts):
            placement = {"workers": [worker] if worker else list(self.roster.usable), "allow_other_workers": not pinned}
        terms = self.terms(worker)
        future = self.client.submit(run_task, __version__, terms, function, *sent, key=self.key(name), **placement)
        self._futures.add(future)
        return future

    async def compute(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future:
        """Have a short task's result on the cluster. It takes a free worker, and so never waits behind a long task."""
        worker = await self.placement.free_worker()
        try:
            future = await self.submit(name, function, *arguments, worker=worker)
            await self._wait_for([future])
        finally:
            self.placement.release(worker)
        return future

    async def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of one task, from the first worker that is free. It raises what :meth:`attempt` does."""
        _, result = await self.attempt(Doubts(self.roster), name, function, *arguments)
        return result

    async def attempt(
        self, doubts: Doubts, name: str, function: Callable[..., Any], *arguments: Any
    ) -> tuple[str, Any]:
        """Run one task, on a worker that can settle the ``doubts`` if there are any. Return that worker and the result.

        An error is raised once it has repeated on another worker. It is a CrashError if the model is isolated and ends
        its process. WorkLostError says that the worker is lost.
        """
        choice: Choice | None = None
        while True:
            worker = await self.placement.free_worker(doubts.workers_to_ask if doubts.runs else choice)
            try:
                call = (run_isolated, function, *arguments) if self.isolates else (function, *arguments)
                result = await self.call_on(worker, name, *call)
            except NotBegunError:
                choice = partial(self._other_workers, worker)
            except Exception as error:
                self.judge(error, doubts, arguments)
            else:
                doubts.note_progress(WHOLE_TASK, worker, math.inf)
                return worker, result
            finally:
                self.placement.release(worker)

    def judge(self, error: Exception, doubts: Doubts, arguments: Sequence[Any]) -> None:
        """Raise the error of a task with these ``arguments``, unless the task is to be tried on another worker."""
        worker = worker_of(error)
        if worker is None or isinstance(error, DifferenceError):
            raise error
        counts = not doubts.uncounted([Failure(WHOLE_TASK, worker, 0, f"{type(error).__name__}: {error}")])
        if isinstance(error, CrashError):
            self.suspect_model(math.inf if counts else _SUSPICION_SECONDS)
        if counts:
            raise error
        if any(isinstance(argument, Future) and has_failed(argument) for argument in arguments):
            raise WorkLostError from None

    def _other_workers(self, busy_worker: str) -> list[str]:
        own = self.own_workers
        return [worker for worker in own if worker != busy_worker] or own

    async def call_on(self, worker: str, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of one task on this worker, or raise WorkLostError.

        The task is also taken back if it waits there while another worker is idle.
        """
        future = await self.submit(name, function, *arguments, worker=worker, pinned=True)

        def check() -> None:
            if worker not in self.roster.facts:
                raise WorkLostError
            if self.roster.is_waiting(str(future.key)) and set(self.placement.idle_places()) - {worker}:
                raise NotBegunError

        (result,) = await self._gather([future], check)
        return result

    async def gather(self, futures: Sequence[Future], pinned_workers: Sequence[str] = ()) -> list[Any]:
        """Return the results of the futures, which are then released.

        Raises WorkLostError if they are lost, or if a worker that their tasks are pinned to leaves or is blocked.
        """

        def check() -> None:
            if any(worker not in self.roster.facts or worker in self.roster.blocked for worker in pinned_workers):
                raise WorkLostError

        return await self._gather(futures, check)

    async def _gather(self, futures: Sequence[Future], check: Callable[[], None]) -> list[Any]:
        """Wait for results, and call ``check`` meanwhile, which may raise an error."""
        gathering = asyncio.ensure_future(self._results(futures))
        try:
            while not await ends_within(gathering, POLL_SECONDS):
                check()
            return gathering.result()
        finally:
            gathering.cancel()
            gathering.add_done_callback(pass_over_error)
            for future in futures:
                future.release()

    async def _wait_for(self, futures: Sequence[Future]) -> None:
        """Wait until the tasks have ended in whichever way."""
        with _noticing_losses(futures):
            for future in futures:
                await future.exception()

    async def _results(self, futures: Sequence[Future]) -> list[Any]:
        # The waiting comes first, because Dask's gather leaves tracebacks in the log if it is cancelled in a wait.
        await self._wait_for(futures)
        # Dask merges the gathers of a client into one request. Cancelling that would fail those of other jobs,
        # and, if it has not been sent yet, every later one too.
        fetching = asyncio.ensure_future(self.client.gather(list(futures), direct=False, asynchronous=True))
        fetching.add_done_callback(pass_over_error)
        with _noticing_losses(futures):
            return await asyncio.shield(fetching)


@contextmanager
def _noticing_losses(futures: Sequence[Future]) -> Iterator[None]:
    """Turn Dask's ways of saying that these futures are lost into a WorkLostError."""
    try:
        yield
    except (KilledWorker, EnsemblesLostError, CancelledError) as error:
        raise WorkLostError(fatal=isinstance(error, KilledWorker)) from None
    except OSError as error:
        if worker_of(error):  # A task has raised it.
            raise
        raise WorkLostError from None
    except asyncio.CancelledError:
        # If a future was cancelled, the scheduler did that. Otherwise this coroutine is being cancelled by us.
        if any(future.cancelled() for future in futures):
            raise WorkLostError from None
        raise


def pass_over_error(task: asyncio.Future[Any]) -> None:
    """Keep asyncio from logging the error of a task that nobody waits for any more."""
    if not task.cancelled():
        task.exception()


async def ends_within(task: asyncio.Future[Any], seconds: float) -> bool:
    """Wait at most ``seconds`` for a task, without cancelling it, and return whether it has ended."""
    ended, _ = await asyncio.wait([task], timeout=seconds)
    return bool(ended)
