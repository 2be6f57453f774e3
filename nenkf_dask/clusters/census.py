"""What a driver asks of its scheduler about the workers. Everything here runs on the scheduler."""

import asyncio
import itertools
import time
from contextlib import suppress
from types import MethodType
from typing import Any, NamedTuple

from distributed import Status

METRIC = "nenkf"  # A worker's attendant adds this to each of its heartbeats.

_MOST_AWAITED = 4  # of one worker's inputs
_RESTART_SECONDS = 10


class WorkerFacts(NamedTuple):
    """One worker, as it concerns one job."""

    threads: int
    host: str
    node: str  # Its workers share the processor cores, which are 0 until the worker has told of them.
    cores: int
    is_paused: bool
    is_occupied: bool  # All its threads are still in calls of other jobs that were cancelled.
    last_seen: float  # on the scheduler's clock. A worker's witness may have vouched for it.
    silent_seconds: float
    heartbeat: float  # This changes with each heartbeat of the worker itself.
    has_job: bool  # It has tasks or results of the job.
    queued: tuple[str, ...]  # the keys of the job's tasks that wait for one of its threads
    awaited: tuple[tuple[str, str], ...]  # results that its tasks of the job lack, each with a worker that has it

    @property
    def is_attended(self) -> bool:
        """Its attendant has reported, and so it has a witness."""
        return self.cores > 0


def install(dask_scheduler: Any) -> None:
    """Add the functions below to the scheduler's handlers. Unlike ``run_on_scheduler``, those log nothing."""
    for handler in (census, drop_worker, vouch):
        dask_scheduler.handlers[f"nenkf_{handler.__name__}"] = MethodType(handler, dask_scheduler)


def census(scheduler: Any, job: str) -> dict[str, tuple[Any, ...]]:
    """Return the fields of each worker's :class:`WorkerFacts`, by its address. Each key of the job contains ``job``."""
    return {address: tuple(_facts(worker, job)) for address, worker in scheduler.workers.items()}


def _facts(worker: Any, job: str) -> WorkerFacts:
    own = worker.metrics.get(METRIC, {})
    tasks = [task for task in worker.processing if job in str(task.key)]
    is_paused = worker.status != Status.running
    is_full = own.get("busy_threads", 0) >= worker.nthreads
    lacking = {each for task in tasks for each in task.dependencies if worker not in (each.who_has or ())}
    awaited = sorted((str(each.key), holder.address) for each in lacking for holder in each.who_has or ())
    return WorkerFacts(
        threads=worker.nthreads,
        host=worker.host,
        node=own.get("node", worker.host),
        cores=own.get("cores", 0),
        is_paused=is_paused,
        is_occupied=sum(other != job for other in own.get("cancelled", ())) >= worker.nthreads,
        last_seen=worker.last_seen,
        silent_seconds=time.time() - worker.last_seen,
        heartbeat=worker.metrics.get("time", 0.0),
        has_job=any(job in str(task.key) for task in itertools.chain(tasks, worker.has_what)),
        queued=tuple(task.key for task in tasks if (is_full or is_paused) and task not in worker.executing),
        awaited=tuple(awaited[:_MOST_AWAITED]),
    )


_restarts: set[asyncio.Task[None]] = set()  # asyncio would drop a task that nobody refers to.


async def drop_worker(scheduler: Any, address: str) -> None:
    """Forget a silent worker, so that its results are made anew and nothing waits for it. Its nanny restarts it."""

    async def restart(nanny: str) -> None:
        with suppress(Exception):  # The nanny may be as silent as its worker.
            await asyncio.wait_for(scheduler.rpc(nanny).restart(timeout=_RESTART_SECONDS), 6 * _RESTART_SECONDS)

    worker = scheduler.workers.get(address)
    if worker is None:
        return
    # As the loss is expected, Dask does not blame the worker's tasks for it.
    await scheduler.remove_worker(address, stimulus_id=f"nenkf-silent-{time.time()}", expected=True, close=False)
    if worker.nanny:
        task = asyncio.create_task(restart(worker.nanny))
        _restarts.add(task)
        task.add_done_callback(_restarts.discard)


def vouch(scheduler: Any, address: str, jobs: list[str]) -> bool:
    """Take a witness's word that a worker is alive. Return whether any of these jobs still has a task to do."""
    if address in scheduler.workers:
        scheduler.workers[address].last_seen = time.time()
    to_do = [str(key) for key, task in scheduler.tasks.items() if task.state in ("waiting", "no-worker", "processing")]
    return any(job in key for key in to_do for job in jobs)
