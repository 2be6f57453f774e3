"""Watch the workers for one job: keep its roster up to date, ask for more workers, and deal with those in trouble."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from nenkf_dask.clusters import census, scaling
from nenkf_dask.clusters.options import RECONNECT_SECONDS
from nenkf_dask.clusters.versions import NewWorkerCheck, require_package
from nenkf_dask.errors import RunError
from nenkf_dask.scheduling.pool import POLL_SECONDS, Pool, ends_within, pass_over_error
from nenkf_dask.scheduling.roster import Link

_CENSUS_SECONDS = 1.0
_DISCONNECTED = "The connection to the scheduler was lost."


def _wake_stranded_tasks(dask_scheduler: Any) -> bool:
    """Have the scheduler place its stranded tasks again. Returns whether some are still stranded.

    A task is stranded if it prefers one worker and came when no worker at all was alive. It then waits for the
    preferred one, and Dask never offers it another. This function runs on the scheduler.
    """
    stranded = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
    dask_scheduler.transitions(stranded, f"nenkf-wake-{time.time()}")
    return any(task.loose_restrictions for task in dask_scheduler.unrunnable)


class Lookout:
    """It only ever waits for the scheduler. Whatever needs a worker's answer is an errand of its own."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._client = pool.client
        self._scheduler: Any = pool.client.scheduler
        self._errands: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        """Watch for as long as the scheduler answers."""
        pool = self._pool
        client = self._client
        placeholder_task = None
        new_worker_check = NewWorkerCheck(client)
        pool.shares.join(pool.claim, time.monotonic())
        try:
            await self._ask(lambda: client.run_on_scheduler(census.install))
            await self._take_census()
            known_workers = set(pool.roster.facts)
            has_stranded_tasks = False
            self._send_errand(new_worker_check.start())
            while True:
                await self._ask(new_worker_check.check)
                await self._take_census()
                workers = pool.roster.facts.keys()
                if workers - known_workers:
                    has_stranded_tasks = await self._ask(lambda: client.run_on_scheduler(_wake_stranded_tasks))
                # A worker may be listed a moment before it takes tasks, so it counts as new while any are stranded.
                known_workers = set() if has_stranded_tasks else set(workers)

                if not workers and pool.demand.failure:
                    raise RunError(pool.demand.failure)
                self._request_threads()
                # An adaptive cluster starts its first worker only when there is a task, so it is given a trivial one.
                if workers:
                    placeholder_task = None
                elif placeholder_task is None:
                    placeholder_task = client.submit(int, key=pool.key("wait-for-workers"))

                is_settled = pool.own_workers and not has_stranded_tasks
                await asyncio.sleep(_CENSUS_SECONDS if is_settled else POLL_SECONDS / 5)
        except OSError:
            raise RunError(_DISCONNECTED) from None
        finally:
            for errand in self._errands:
                errand.cancel()
            pool.shares.leave(pool.claim, time.monotonic())
            scaling.request_threads(client, pool, 0)
            placeholder_task = None  # This releases the task, even if a traceback keeps this frame alive.

    async def explain_failure(self) -> None:
        """After an obscure error, raise a plain one if the cause is a lost scheduler or a wrong version."""
        try:
            await self._ask(lambda: require_package(self._client))
        except OSError:
            raise RunError(_DISCONNECTED) from None

    async def _take_census(self) -> None:
        pool = self._pool
        roster = pool.roster
        answer = await self._ask(lambda: self._scheduler.nenkf_census(job=pool.job))
        roster.update({worker: census.WorkerFacts(*fields) for worker, fields in answer.items()})
        pool.claim.left_out = roster.responsive.keys() - roster.usable.keys()
        pool.shares.update(roster.responsive, time.monotonic())
        pool.placement.serve_line()
        for worker in roster.silent_workers():
            self._send_errand(self._scheduler.nenkf_drop_worker(address=worker))
        for link in roster.doubtful_links():
            self._send_errand(self._try_link(link))

    async def _try_link(self, link: Link) -> None:
        """If a link is broken, the job's results may be out of reach. They are then made anew, on the other workers."""
        pool = self._pool
        works = await pool.ask_worker(link.fetcher, "nenkf_reaches", peer=link.holder)
        if not works and pool.roster.note_broken(link):
            await pool.start_over()

    def _request_threads(self) -> None:
        """Ask a cluster that can grow for what the job could use. A call with several cores needs as many threads."""
        pool = self._pool
        threads = max(1, sum(pool.roster.usable.values()))
        wanted = round(pool.wanted_calls * min(threads / pool.cluster_threads, pool.cores or 1))
        pool.claim.wanted_threads = wanted
        # Workers that are left out still fill their places in the queue.
        idle_threads = sum(facts.threads for facts in pool.roster.facts.values()) - sum(pool.roster.usable.values())
        threads_per_worker = threads / max(1, len(pool.roster.usable))
        scaling.request_threads(self._client, pool, wanted + idle_threads, threads_per_worker)

    def _send_errand(self, errand: Coroutine[Any, Any, None]) -> None:
        """If an errand fails, as when a worker has gone, a later census gives cause for another."""
        task = asyncio.create_task(errand)
        self._errands.add(task)
        task.add_done_callback(self._errands.discard)
        task.add_done_callback(pass_over_error)

    async def _ask(self, question: Callable[[], Any]) -> Any:
        """Await ``question()``, but raise OSError as soon as the client has lost its scheduler.

        Left alone, the question would go on trying for half a minute. A client that connects again at once has lost
        only its futures, which the work units make anew.
        """
        if self._client.status not in ("running", "connecting"):
            raise OSError
        asking = asyncio.ensure_future(question())
        connected = time.monotonic()
        try:
            while not await ends_within(asking, POLL_SECONDS):
                if self._client.status == "running":
                    connected = time.monotonic()
                elif time.monotonic() - connected > RECONNECT_SECONDS:
                    raise OSError
            return asking.result()
        finally:
            asking.cancel()
