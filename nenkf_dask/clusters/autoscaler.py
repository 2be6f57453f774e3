"""Keep as many worker jobs in a batch queue as the work can use, and replace those that end.

Dask's own adaptive scaling is not enough for this. It does not notice a job that ends before its workers connect, it
does not replace a job of several workers, and it hides what the queue said when it refused a job.

Everything here runs on the scheduler's event loop. Times are those of ``time.monotonic``.
"""

import asyncio
import itertools
import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from nenkf_dask.clusters import queue_commands
from nenkf_dask.clusters.scaling import demand_of

_STEP_SECONDS = 0.5  # between two adjustments of the number of jobs
_IDLE_SECONDS = 20.0  # before a job that is not needed is cancelled
_RESUBMIT_SECONDS = 30.0  # from a sign of trouble to the next submission

# The pause between two queries to Slurm grows from the first of these to the second.
_FIRST_QUERY_PAUSE_SECONDS = 2.0
_LONGEST_QUERY_PAUSE_SECONDS = 30.0

# A failed start is a job that ends before any of its workers has connected. So many in a row are taken for a fault.
_FAILED_STARTS_LIMIT = 3


@dataclass
class _WorkerJob:
    job: queue_commands.QueuedJob
    last_needed: float  # when it last had work, or was among the jobs that the work calls for
    last_connected: float | None = None  # when it last had a worker, or None if it has had none yet


class QueueAutoscaler:
    """An autoscaler keeps at most ``max_jobs`` jobs of dask-jobqueue's ``job_class`` in the queue.

    A ``patient`` autoscaler, which a service has, reports trouble with the queue but never gives up on it.
    """

    def __init__(
        self, client: Client, job_class: Any, job_options: dict[str, Any], max_jobs: int, patient: bool
    ) -> None:
        self._scheduler = client.cluster.scheduler  # type: ignore[union-attr]
        self._demand = demand_of(client)
        self._job_class = job_class
        self._job_options = job_options
        self._max_jobs = max_jobs
        self._patient = patient

        sample = self._new_job("sample")
        self._threads_per_job = max(1, sample.worker_processes * sample.worker_process_threads)
        self._log_folder = sample.log_directory or "this folder"
        self._demand.capacity = max_jobs * self._threads_per_job

        self._jobs: dict[str, _WorkerJob] = {}  # by name, oldest first
        self._job_numbers = itertools.count()
        self._failed_starts = 0  # in a row
        self._query_pause = _FIRST_QUERY_PAUSE_SECONDS
        self._next_query = 0.0
        self._next_submission = 0.0
        self._closing = asyncio.Event()
        self._scaling_task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Start scaling. Unless patient, submit one job first, to see at once whether the queue accepts it."""
        if not self._patient:
            await self._submit()
        self._scaling_task = asyncio.create_task(self._scale_until_closed())

    async def close(self) -> None:
        """Cancel every job. A submission that is under way is awaited first, or its job would be left behind."""
        self._closing.set()
        try:
            if self._scaling_task:
                await self._scaling_task
        finally:
            await asyncio.gather(*[self._cancel(name) for name in list(self._jobs)])

    async def _scale_until_closed(self) -> None:
        while not self._closing.is_set():
            wanted_threads = sum(self._demand.threads.values())
            wanted_jobs = min(self._max_jobs, math.ceil(wanted_threads / self._threads_per_job))
            await self._cancel_lost_and_idle_jobs(wanted_jobs)
            await self._forget_failed_starts()
            while len(self._jobs) < wanted_jobs and time.monotonic() > self._next_submission:
                if self._closing.is_set():
                    return
                try:
                    await self._submit()
                except queue_commands.RefusalError as refusal:
                    # The refusal may be temporary, as when the user has reached the queue's limit on jobs.
                    self._report_trouble(str(refusal))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), _STEP_SECONDS)

    def _new_job(self, name: str) -> Any:
        address = self._scheduler.contact_address or self._scheduler.address
        return self._job_class(address, name=name, **self._job_options)

    async def _submit(self) -> None:
        name = f"nenkf{next(self._job_numbers)}"
        queued = await queue_commands.submit(self._new_job(name))
        self._jobs[name] = _WorkerJob(queued, last_needed=time.monotonic())

    async def _cancel(self, name: str) -> None:
        await queue_commands.cancel(self._jobs.pop(name).job)

    def _report_trouble(self, message: str) -> None:
        """Tell the waiting runs why workers are slow to come, and submit nothing for a while."""
        self._demand.trouble = message
        self._next_submission = time.monotonic() + _RESUBMIT_SECONDS

    def _clear_trouble(self) -> None:
        self._failed_starts = 0
        self._demand.trouble = ""
        self._demand.failure = ""

    async def _cancel_lost_and_idle_jobs(self, wanted_jobs: int) -> None:
        """Cancel the jobs whose workers have gone, as at walltime, and the idle jobs beyond ``wanted_jobs``."""
        now = time.monotonic()
        workers_by_job = defaultdict(list)
        for worker in self._scheduler.workers.values():
            job_name = str(worker.name).partition("-")[0]
            workers_by_job[job_name].append(worker)
        # A worker that has gone may only be restarting, so its job is given this long.
        restart_seconds = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))

        for name, worker_job in reversed(list(self._jobs.items())):
            workers = workers_by_job[name]
            if workers:
                worker_job.last_connected = now
                self._clear_trouble()
            if len(self._jobs) <= wanted_jobs or any(worker.processing for worker in workers):
                worker_job.last_needed = now
            is_idle = now - worker_job.last_needed > _IDLE_SECONDS
            is_lost = worker_job.last_connected and now - worker_job.last_connected > restart_seconds
            if is_idle or is_lost:
                await self._cancel(name)

    async def _forget_failed_starts(self) -> None:
        """Ask Slurm whether the jobs that have had no worker yet are still there. Other queues are not asked."""
        names = {each.job: name for name, each in self._jobs.items() if not each.last_connected}
        if not names or self._job_class.config_name != "slurm" or time.monotonic() < self._next_query:
            return
        self._next_query = time.monotonic() + self._query_pause
        self._query_pause = min(1.2 * self._query_pause, _LONGEST_QUERY_PAUSE_SECONDS)

        for job in await queue_commands.ended_slurm_jobs(list(names)):
            await self._cancel(names[job])  # Should the answer have been wrong, the job is still not left behind.
            self._count_failed_start(job.id)

    def _count_failed_start(self, job_id: str) -> None:
        self._failed_starts += 1
        if self._failed_starts < _FAILED_STARTS_LIMIT:
            return
        self._report_trouble(
            f"Worker jobs end before they reach the scheduler at {self._scheduler.address}. Read the log of "
            f"job {job_id} in {self._log_folder}, and check python and interface in jobqueue.yaml."
        )
        self._demand.failure = "" if self._patient else self._demand.trouble
