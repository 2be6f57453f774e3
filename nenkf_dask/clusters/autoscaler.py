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
from dataclasses import dataclass, field
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from nenkf_dask.clusters import queue_commands
from nenkf_dask.clusters.doorkeeper import DISMISSED
from nenkf_dask.clusters.queue_states import JobState, job_states
from nenkf_dask.clusters.scaling import demand_of
from nenkf_dask.clusters.trial_workers import TRIAL_KEY

_STEP_SECONDS = 0.5  # between two adjustments of the number of jobs
_IDLE_SECONDS = 20.0  # before a job that is not needed is cancelled
_RESUBMIT_SECONDS = 30.0  # from a sign of trouble to the next submission

# The pause between two queries to the queue grows from the first of these to the second.
_FIRST_QUERY_PAUSE_SECONDS = 2.0
_LONGEST_QUERY_PAUSE_SECONDS = 30.0

# A failed start is a job that ends before any of its workers has connected. So many in a row are taken for a fault.
_FAILED_STARTS_LIMIT = 3
# A queue must say for so long that a job can never start, since it also does while it is being reconfigured.
_NEVER_SECONDS = 60.0


@dataclass
class _WorkerJob:
    job: queue_commands.QueuedJob
    last_needed: float  # when it last had work, or was among the jobs that the work calls for
    last_connected: float | None = None  # when it last had a worker, or None if it has had none yet
    state: JobState = field(default_factory=JobState)  # as the queue last gave it, while the job had no worker
    state_since: float = 0.0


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
        self._fault = ""  # why the last jobs were refused, or ended too soon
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
            wanted_threads = sum(self._demand.threads.values()) or int(self._has_trial())
            wanted_jobs = min(self._max_jobs, math.ceil(wanted_threads / self._threads_per_job))
            await self._cancel_lost_and_idle_jobs(wanted_jobs)
            await self._ask_about_waiting_jobs()
            while len(self._jobs) < wanted_jobs and time.monotonic() > self._next_submission:
                if self._closing.is_set():
                    return
                try:
                    await self._submit()
                except queue_commands.RefusalError as refusal:
                    # The refusal may be temporary, as when the user has reached the queue's limit on jobs.
                    self._note_fault(str(refusal))
            self._report_trouble()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), _STEP_SECONDS)

    def _has_trial(self) -> bool:
        """Tell whether a client, which may be on another host, needs a worker to try a model on."""
        return any(str(key).startswith(TRIAL_KEY) for key in self._scheduler.tasks)

    def _new_job(self, name: str) -> Any:
        address = self._scheduler.contact_address or self._scheduler.address
        return self._job_class(address, name=name, **self._job_options)

    async def _submit(self) -> None:
        name = f"nenkf{next(self._job_numbers)}"
        queued = await queue_commands.submit(self._new_job(name))
        self._jobs[name] = _WorkerJob(queued, last_needed=time.monotonic())
        self._query_pause = _FIRST_QUERY_PAUSE_SECONDS

    async def _cancel(self, name: str) -> None:
        await queue_commands.cancel(self._jobs.pop(name).job)

    def _note_fault(self, message: str) -> None:
        """Keep what went wrong with a job, and submit nothing for a while."""
        self._fault = message
        self._next_submission = time.monotonic() + _RESUBMIT_SECONDS

    def _report_trouble(self) -> None:
        """Tell the waiting runs why workers are slow to come, and whether they wait in vain."""
        trouble = self._fault
        is_hopeless = self._failed_starts >= _FAILED_STARTS_LIMIT
        waiting = [each for each in self._jobs.values() if each.state.reason and not each.last_connected]
        if waiting and not is_hopeless:
            best = min(waiting, key=lambda each: each.state.can_never_start)
            if best.state.can_never_start:
                trouble = (
                    f"The queue can never start worker job {best.job.id}: {best.state.reason}. Fit walltime, cores, "
                    "memory and queue in jobqueue.yaml to your site's limits."
                )
                is_hopeless = time.monotonic() - best.state_since > _NEVER_SECONDS
            else:
                trouble = f"Queued ({best.state.reason}): worker job {best.job.id} has not started. {trouble}".strip()
        self._demand.trouble = trouble
        self._demand.failure = trouble if is_hopeless and not self._patient else ""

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
                self._failed_starts = 0
                self._fault = ""
            if len(self._jobs) <= wanted_jobs or any(worker.processing for worker in workers):
                worker_job.last_needed = now
            is_idle = now - worker_job.last_needed > _IDLE_SECONDS
            is_lost = worker_job.last_connected and now - worker_job.last_connected > restart_seconds
            if is_idle:
                self._scheduler.log_event(DISMISSED, [worker.address for worker in workers])
            if is_idle or is_lost:
                await self._cancel(name)

    async def _ask_about_waiting_jobs(self) -> None:
        """Ask the queue whether the jobs that have had no worker yet are still there, and what keeps them."""
        names = {each.job: name for name, each in self._jobs.items() if not each.last_connected}
        if not names or time.monotonic() < self._next_query:
            return
        self._next_query = time.monotonic() + self._query_pause
        self._query_pause = min(1.2 * self._query_pause, _LONGEST_QUERY_PAUSE_SECONDS)

        states = await job_states(self._job_class.config_name, list(names))
        for job, state in states.items():
            worker_job = self._jobs[names[job]]
            if state.has_ended:
                await self._cancel(names[job])  # Should the answer have been wrong, the job is still not left behind.
                self._count_failed_start(job.id)
            elif state != worker_job.state:
                worker_job.state = state
                worker_job.state_since = time.monotonic()

    def _count_failed_start(self, job_id: str) -> None:
        self._failed_starts += 1
        if self._failed_starts >= _FAILED_STARTS_LIMIT:
            self._note_fault(
                f"Worker jobs end before they reach the scheduler at {self._scheduler.address}. Read the log of "
                f"job {job_id} in {self._log_folder}, and check python and interface in jobqueue.yaml."
            )
