"""The service's side of ``submit``, ``jobs`` and ``cancel``."""

import asyncio
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from distributed import Client

from nenkf_dask import __version__
from nenkf_dask.clusters.scaling import demand_of
from nenkf_dask.clusters.trial_workers import TrialCluster, trials_on_workers
from nenkf_dask.errors import InputError, RunError
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.scheduling.packing import Pack
from nenkf_dask.service.job import ServiceJob
from nenkf_dask.service.markers import JobMarkers, Submission
from nenkf_dask.service.names import require_name
from nenkf_dask.service.requests import EXTENSION, checked_priority, no_such_job
from nenkf_dask.store.files import OccupiedError
from nenkf_dask.store.metadata import stored_edition
from nenkf_dask.store.stored_plans import limits_of
from nenkf_dask.store.writer import Writer, is_free


class Service:
    """A service runs the jobs of one results folder, and answers the requests about them."""

    def __init__(self, client: Client, results: Path, say: Callable[[str], None]) -> None:
        self._client = client
        self._results = results
        self._say = say
        self._jobs: dict[str, ServiceJob] = {}  # by name, in the order of their last submission
        self._lock = threading.Lock()  # held while a job is submitted or cancelled
        self._closed = threading.Event()

    def resume_jobs(self) -> None:
        """Go on with the jobs of an earlier service, in the order in which they were submitted."""
        submissions = {}
        for store in self._results.glob("*.zarr"):
            if store.is_symlink():
                continue
            submission = JobMarkers(store).submission()
            if submission:
                submissions[store] = submission
        for store in sorted(submissions, key=lambda store: submissions[store].time):
            self._start(ServiceJob(self._client, store, submissions[store], self._say))

    def _start(self, job: ServiceJob) -> None:
        self._jobs.pop(job.name, None)  # A job that is submitted again moves to the end of the list.
        self._jobs[job.name] = job
        job.thread.start()

    def close(self) -> None:
        """Stop every job, and wait until what it has finished is on the disk."""
        self._closed.set()
        with self._lock:
            for job in self._jobs.values():
                job.stop.set()
        for job in self._jobs.values():
            job.thread.join()

    async def answer(self, version: str, request: str, payload: bytes) -> dict[str, Any]:
        """Answer a request, whose pickled arguments are ``payload``.

        The reply has one key: "answer", "refused" for bad input, or "failed". It is a plain dictionary, which a client
        of any version can read. This runs on the scheduler's event loop, which must not wait for the disk, so the
        request is handled in a thread.
        """
        if version != __version__:
            refusal = f"The service has nenkf-dask {__version__}, and this is {version}. Install that version."
            return {"refused": refusal}
        handlers: dict[str, Callable[..., Any]] = {
            "edition": self.edition,
            "submit": self.submit,
            "jobs": self.jobs,
            "cancel": self.cancel,
            "trouble": demand_of(self._client).reason_to_wait,
        }
        try:
            return {"answer": await asyncio.to_thread(handlers[request], *pickle.loads(payload))}
        except InputError as error:
            return {"refused": str(error)}
        except OSError as error:
            return {"failed": f"The service cannot write in {self._results}: {error.strerror or error}."}
        except RunError as error:
            return {"failed": str(error)}

    def edition(self, name: str) -> int | None:
        require_name(name)
        return stored_edition(self._results / f"{name}.zarr")

    def submit(self, name: str, experiment: tuple[Any, ...], pack: Pack, priority: float = 1.0) -> str:
        """Start a job, or continue the store of the same experiment. Returns the store's path.

        ``experiment`` holds the arguments of its :class:`Plan`.
        """
        require_name(name)
        plan = Plan(*experiment)
        submission = Submission(time.time(), pack, checked_priority(priority), limits_of(plan))
        store = self._results / f"{name}.zarr"
        with self._lock:
            if self._closed.is_set():
                raise RunError("The service is stopping. Submit the job when it runs again.")
            if earlier_job := self._jobs.get(name):
                if earlier_job.active:
                    raise InputError(f"The job {name!r} is under way. Cancel it first, or give another --name.")
                earlier_job.thread.join()
            with trials_on_workers(self._trial_cluster):
                writer = _create_or_resume(store, plan)
            try:
                JobMarkers(store).submit(submission)
            except OSError:
                writer.close()
                raise
            self._start(ServiceJob(self._client, store, submission, self._say, writer))
        return str(store)

    def _trial_cluster(self) -> TrialCluster:
        return TrialCluster(self._client, self._say, self._closed, demand_of(self._client).reason_to_wait)

    def jobs(self) -> list[dict[str, Any]]:
        """List the name, store and progress of each job that is active or whose store is still there, oldest first."""
        all_jobs = list(self._jobs.values())  # This is a copy, because another thread may submit a job meanwhile.
        listed = [job for job in all_jobs if job.active or job.store.exists()]
        return [
            {"name": job.name, "store": str(job.store), **asdict(job.progress), "priority": job.submission.priority}
            for job in listed
        ]

    def cancel(self, name: str) -> dict[str, Any]:
        """Stop a job, and return its last progress."""
        with self._lock:
            job = self._jobs.get(name)
            if job is None:
                raise no_such_job(name, list(self._jobs))
            if job.active:
                job.cancel()
            if job.progress.state != "cancelled":
                raise InputError(f"The job {name!r} has already {job.progress.state}.")
            return asdict(job.progress)


def _create_or_resume(store: Path, plan: Plan) -> Writer:
    if store.is_symlink():
        raise InputError(f"{store} is a link, which may lead out of the results folder. Give another --name.")
    try:
        if is_free(store):
            return Writer.create(store, plan)
        return Writer.resume(store, plan)
    except OccupiedError as error:
        raise InputError(error.advising("--name")) from None


@contextmanager
def serving(client: Client, results: Path, say: Callable[[str], None]) -> Iterator[Service]:
    """Make the client's scheduler, which runs in this process, a service for the length of the ``with`` block."""
    service = Service(client, results.resolve(), say)
    extensions = client.cluster.scheduler.extensions  # type: ignore[union-attr]
    try:
        service.resume_jobs()
        extensions[EXTENSION] = service
        yield service
    finally:
        service.close()
        extensions.pop(EXTENSION, None)
