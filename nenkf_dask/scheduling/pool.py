"""One job's view of a cluster: its workers, where the next task should go, and how many tasks may be under way.

All of it runs on the Dask client's event loop.
"""

import asyncio
import itertools
import math
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from nenkf_dask import __version__
from nenkf_dask.clusters import scaling
from nenkf_dask.clusters.versions import NewWorkerCheck, require_package
from nenkf_dask.clusters.workers import run_task
from nenkf_dask.errors import RunError
from nenkf_dask.isolation import CrashError, run_isolated
from nenkf_dask.scheduling.nested_tasks import EnsemblesLostError
from nenkf_dask.scheduling.shares import Claim, shares_of

_POLL_SECONDS = 0.25
_ROOM_POLL_SECONDS = 0.005
_PAUSE_SECONDS = 3.0  # A worker also pauses for a moment as it starts, or while it spills to the disk.
_LARGE_ARGUMENT_BYTES = 2**20  # Dask warns of a graph of ten times this.
_WORKER_QUERY_SECONDS = 1.0  # between two questions to the scheduler about its workers

# Each thread has tasks for about this long under way. That is enough to hide the round trip to the driver, and little
# for another job to wait for.
_QUEUED_SECONDS = 0.3
_FEWEST_TASKS_PER_THREAD = 2
_MOST_TASKS_PER_THREAD = 16

# After workers have died, a user's model runs in isolated processes for this long. If it crashes there, it stays there.
_SUSPICION_SECONDS = 30.0

_DISCONNECTED = "The connection to the scheduler was lost."


class WorkLostError(Exception):
    """Tasks were lost with their workers. ``fatal`` says that workers died again and again while running them."""

    def __init__(self, fatal: bool = False) -> None:
        super().__init__()
        self.fatal = fatal


def _wake_stranded_tasks(dask_scheduler: Any) -> bool:
    """Have the scheduler place its stranded tasks again. Returns whether some are still stranded.

    A task is stranded if it prefers one worker and came when no worker at all was alive. It then waits for the
    preferred one, and Dask never offers it another. This function runs on the scheduler.
    """
    stranded = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
    dask_scheduler.transitions(stranded, f"nenkf-wake-{time.time()}")
    return any(task.loose_restrictions for task in dask_scheduler.unrunnable)


def has_failed(future: Future) -> bool:
    return future.status in ("error", "cancelled")


def _pickled_bytes(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []  # Arrays are counted where they lie, without a copy.
    return len(cloudpickle.dumps(value, 5, buffers.append)) + sum(buffer.raw().nbytes for buffer in buffers)


def _identity(value: Any) -> Any:
    return value


class Pool:
    """The workers as one job sees them."""

    def __init__(self, client: Client, priority: float) -> None:
        self.client = client
        self.workers: dict[str, int] = {}  # the number of threads, by the worker's address
        self.task_seconds = 1.0  # of arithmetic in a recent task
        self.paused: set[str] = set()  # the workers that have taken no new task for a while
        self.claim = Claim(priority)
        self.demand = scaling.demand_of(client)
        self._isolated_until = 0.0
        self._shares = shares_of(client)
        self._paused_since: dict[str, float] = {}
        self._waiting_line = asyncio.Lock()
        self._turns = itertools.count()
        # Dask groups tasks by the words of a key that come before the first that starts with a digit.
        self._job_id = f"0{uuid.uuid4().hex[:12]}"
        self._task_numbers = itertools.count()

    @property
    def own_workers(self) -> list[str]:
        """This job may give tasks to these workers now."""
        return [worker for worker in self._shares.usable(self.claim) if worker in self.workers]

    @property
    def threads(self) -> int:
        return max(1, sum(self.workers.get(worker, 0) for worker in self.claim.workers))

    @property
    def cluster_threads(self) -> int:
        return max(1, sum(self.workers.values()))

    @property
    def trouble(self) -> str:
        """Say what the user should know of the workers, or an empty text."""
        paused = sorted(self.paused)
        if not paused:
            return ""
        more = f" and {len(paused) - 1:,} more" if len(paused) > 1 else ""
        return (
            f"Dask has paused the worker {paused[0]}{more}, as it does at 80% of a worker's memory limit. "
            "Tasks wait there. Start the workers with a larger --memory-limit, or with 0 for none."
        )

    @property
    def task_limit(self) -> int:
        per_thread = _QUEUED_SECONDS / self.task_seconds
        per_thread = min(max(per_thread, _FEWEST_TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD)
        return 1 + self.threads * round(per_thread)

    @property
    def isolates(self) -> bool:
        """Tell whether the model is to run in isolated processes, where a crash does not take a worker with it."""
        return time.monotonic() < self._isolated_until

    def suspect_model(self) -> None:
        """Isolate the model for a while, to see whether it is what kills the workers."""
        self._isolated_until = max(self._isolated_until, time.monotonic() + _SUSPICION_SECONDS)

    def key(self, name: str) -> str:
        """Return a new task key. The dashboard groups tasks by ``name``."""
        self.claim.count_task()
        return f"{name}-{self._job_id}-{next(self._task_numbers)}"

    async def watch(self) -> None:
        """Keep ``workers`` up to date and ask for more, for as long as the scheduler answers."""
        placeholder_task = None
        new_worker_check = NewWorkerCheck(self.client)
        self._shares.join(self.claim, time.monotonic())
        try:
            await self._update_workers()
            known_workers = set(self.workers)
            has_stranded_tasks = False
            await self._ask_scheduler(new_worker_check.start)
            while True:
                await self._ask_scheduler(new_worker_check.check)
                await self._update_workers()
                if self.workers.keys() - known_workers:
                    has_stranded_tasks = await self._wake_tasks()
                # A worker may be listed a moment before it takes tasks, so it counts as new while any are stranded.
                known_workers = set() if has_stranded_tasks else set(self.workers)

                if not self.workers and self.demand.failure:
                    raise RunError(self.demand.failure)
                threads_per_worker = self.cluster_threads / max(1, len(self.workers))
                scaling.request_threads(self.client, self, self.claim.wanted_threads, threads_per_worker)
                # An adaptive cluster starts its first worker only when there is a task, so it is given a trivial one.
                if self.workers:
                    placeholder_task = None
                elif placeholder_task is None:
                    placeholder_task = self.client.submit(int, key=self.key("wait-for-workers"))

                is_settled = self.workers and not has_stranded_tasks
                await asyncio.sleep(_WORKER_QUERY_SECONDS if is_settled else _POLL_SECONDS / 5)
        except OSError:
            raise RunError(_DISCONNECTED) from None
        finally:
            self._shares.leave(self.claim, time.monotonic())
            scaling.request_threads(self.client, self, 0)
            placeholder_task = None  # This releases the task, even if a traceback keeps this frame alive.

    async def explain_failure(self) -> None:
        """After an obscure error, raise a plain one if the cause is a lost scheduler or a wrong version."""
        try:
            await self._ask_scheduler(lambda: require_package(self.client))
        except OSError:
            raise RunError(_DISCONNECTED) from None

    async def recount_workers(self) -> None:
        """After a loss, give the scheduler a moment to notice it, and bring ``workers`` up to date."""
        await asyncio.sleep(_POLL_SECONDS)
        await self._update_workers()

    async def wait_for_workers(self) -> None:
        """Wait until the job has at least one worker."""
        while not self.own_workers:
            await asyncio.sleep(_POLL_SECONDS / 10)

    async def next_worker(self) -> str:
        """The job's workers take turns. The first also gets its first task, so a small job loads the kernels once."""
        await self.wait_for_workers()
        workers = self.own_workers
        return workers[next(self._turns) % len(workers)]

    @contextmanager
    def least_busy_workers(self, count: int) -> Iterator[list[str]]:
        """Yield a worker for each of ``count`` tasks, which count toward its load during the ``with`` block.

        Left alone, Dask puts a task where its input is, and one nature run would draw a whole sweep to one worker.
        """
        workers = self.own_workers
        chosen = []
        for _ in range(count):
            least_busy = min(workers, key=self._tasks_per_thread)
            chosen.append(least_busy)
            self.claim.load[least_busy] += 1
        try:
            yield chosen
        finally:
            self.claim.load -= Counter(chosen)

    def _tasks_per_thread(self, worker: str) -> float:
        return self.claim.load[worker] / self.workers[worker]

    async def _wait_for_room(self) -> None:
        """Among other jobs, long tasks wait here and not on a worker, which can then change hands as a task ends."""
        async with self._waiting_line:
            while True:
                await self.wait_for_workers()
                if not self._shares.is_contested:
                    return
                if min(map(self._tasks_per_thread, self.own_workers)) < _QUEUED_SECONDS / self.task_seconds:
                    return
                await asyncio.sleep(_ROOM_POLL_SECONDS)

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
        return future

    async def put(self, name: str, value: Any) -> Future:
        """Have a value on the cluster."""
        return await self.submit(name, _identity, value)

    async def submit(
        self, name: str, function: Callable[..., Any], *arguments: Any, preferred_worker: str | None = None
    ) -> Future:
        """Submit ``function(*arguments)`` as a task. Another worker may take it if the preferred one is gone."""
        placement: dict[str, Any] = {}
        if preferred_worker:
            placement = {"workers": [preferred_worker], "allow_other_workers": True}
        sent = [await self.send(argument, preferred_worker) for argument in arguments]
        return self.client.submit(run_task, __version__, function, *sent, key=self.key(name), **placement)

    async def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of one task that runs the model, on the least busy worker.

        Raises CrashError if the model is isolated and ends its process, and WorkLostError if the worker is lost.
        """
        await self._wait_for_room()
        if self.isolates:
            arguments = (function, *arguments)
            function = run_isolated
        with self.least_busy_workers(1) as (worker,):
            try:
                future = await self.submit(name, function, *arguments, preferred_worker=worker)
                (result,) = await self.gather([future])
            except CrashError:
                self._isolated_until = math.inf
                raise
        return result

    async def gather(self, futures: Sequence[Future], pinned_workers: Sequence[str] = ()) -> list[Any]:
        """Return the results of the futures, which are then released.

        Raises WorkLostError if they are lost, or if a worker that their tasks are pinned to leaves or is paused.
        """
        gathering = asyncio.ensure_future(self._results(futures))
        timeout = _POLL_SECONDS if pinned_workers else None
        try:
            while not await _ends_within(gathering, timeout):
                if any(worker not in self.workers or worker in self.paused for worker in pinned_workers):
                    raise WorkLostError
            return gathering.result()
        finally:
            gathering.cancel()
            gathering.add_done_callback(_pass_over_error)
            for future in futures:
                future.release()

    async def _results(self, futures: Sequence[Future]) -> list[Any]:
        try:
            # The waiting is done here, because Dask's gather leaves tracebacks in the log if it is cancelled in a wait.
            for future in futures:
                await future.exception()
            # Dask merges the gathers of a client into one request. Cancelling that would fail those of other jobs,
            # and, if it has not been sent yet, every later one too.
            fetching = asyncio.ensure_future(self.client.gather(list(futures), direct=False, asynchronous=True))
            fetching.add_done_callback(_pass_over_error)
            return await asyncio.shield(fetching)
        except (KilledWorker, EnsemblesLostError, CancelledError) as error:
            raise WorkLostError(fatal=isinstance(error, KilledWorker)) from None
        except asyncio.CancelledError:
            # If a future was cancelled, the scheduler did that. Otherwise this coroutine is being cancelled by us.
            if any(future.cancelled() for future in futures):
                raise WorkLostError from None
            raise

    async def _update_workers(self) -> None:
        running = await self._ask_scheduler(self.client.scheduler.ncores_running)  # type: ignore[union-attr]
        self.workers = await self._ask_scheduler(self.client.nthreads)
        now = time.monotonic()
        self._paused_since = {worker: self._paused_since.get(worker, now) for worker in self.workers.keys() - running}
        self.paused = {worker for worker, since in self._paused_since.items() if now - since > _PAUSE_SECONDS}
        self._shares.update({worker: n for worker, n in self.workers.items() if worker not in self.paused}, now)

    async def _wake_tasks(self) -> bool:
        return await self._ask_scheduler(lambda: self.client.run_on_scheduler(_wake_stranded_tasks))

    async def _ask_scheduler(self, question: Callable[[], Any]) -> Any:
        """Await ``question()``, but raise OSError as soon as the client has lost its scheduler.

        Left alone, the question would go on trying for half a minute.
        """
        if self.client.status != "running":
            raise OSError
        asking = asyncio.ensure_future(question())
        try:
            while not await _ends_within(asking, _POLL_SECONDS):
                if self.client.status != "running":
                    raise OSError
            return asking.result()
        finally:
            asking.cancel()


def _pass_over_error(task: asyncio.Future[Any]) -> None:
    """Keep asyncio from logging the error of a task that nobody waits for any more."""
    if not task.cancelled():
        task.exception()


async def _ends_within(task: asyncio.Future[Any], seconds: float | None) -> bool:
    """Wait at most ``seconds`` for a task, without cancelling it, and return whether it has ended."""
    ended, _ = await asyncio.wait([task], timeout=seconds)
    return bool(ended)
