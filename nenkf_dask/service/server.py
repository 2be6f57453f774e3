"""The service: the jobs of one results folder, and what its clients and its page can ask about them.

Any thread may call the methods of a :class:`Service`. They block, and raise InputError or RunError for the user.
"""

import asyncio
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from distributed import Client

from nenkf_dask import __version__
from nenkf_dask.clusters.scaling import demand_of
from nenkf_dask.clusters.trial_workers import TrialCluster, TrialWorkers, trials_on_workers
from nenkf_dask.errors import InputError, RunError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.schema import EDITION
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.prediction_plan import plan_for
from nenkf_dask.scheduling.packing import Pack, parse_pack
from nenkf_dask.service import earlier_clients
from nenkf_dask.service.job import ServiceJob
from nenkf_dask.service.line import Line
from nenkf_dask.service.logs import logs_in
from nenkf_dask.service.markers import JobMarkers, Submission
from nenkf_dask.service.names import require_name
from nenkf_dask.service.requests import Listing, checked_priority, no_such_job
from nenkf_dask.store import archives
from nenkf_dask.store.files import OccupiedError, is_free
from nenkf_dask.store.metadata import stored_edition
from nenkf_dask.store.stored_plans import limits_of
from nenkf_dask.store.writer import Writer


@dataclass(frozen=True)
class Caller:
    """The client of a request that may take long."""

    say: Callable[[str], None]  # sends it a line for its user
    has_left: threading.Event


class Service:
    def __init__(
        self, client: Client, results: Path, say: Callable[[str], None], max_active: int | None = None
    ) -> None:
        self._client = client
        self._results = results
        self._say = say
        self._line = Line(max_active)
        self._jobs: dict[str, ServiceJob] = {}  # by name, in the order of their last submission
        self._submitting: set[str] = set()  # the names whose stores are being made or compared
        self._lock = threading.Lock()  # held while either of these two is changed
        self._closed = threading.Event()

    def resume_jobs(self) -> None:
        """Go on with the jobs of an earlier service, in the order in which they were submitted."""
        jobs = []
        for store in self._results.glob("*.zarr"):
            if not store.is_symlink() and (submission := JobMarkers(store).submission()):
                jobs.append(ServiceJob(self._client, store, submission, self._line, self._say))
        self._start(*sorted(jobs, key=lambda job: job.submission.time))

    def _start(self, *jobs: ServiceJob) -> None:
        for job in jobs:
            self._jobs.pop(job.name, None)  # A job that is submitted again moves to the end of the list.
            self._jobs[job.name] = job
        active = [job for job in jobs if job.active]
        self._line.join(*active)
        for job in active:
            job.start()

    def close(self) -> None:
        """Stop every job, and wait until what it has finished is on the disk."""
        self._closed.set()
        with self._lock:
            for job in self._jobs.values():
                job.stop.set()
        self._line.advance()
        for job in self._jobs.values():
            job.join()

    def reply(self, request: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Carry out a request. The reply has one key: "answer", "refused" for bad input, or "failed"."""
        try:
            return {"answer": request(*arguments)}
        except InputError as error:
            return {"refused": _sendable(str(error))}
        except RunError as error:
            return {"failed": _sendable(str(error))}
        except OSError as error:
            return {"failed": _sendable(f"The service cannot write in {self._results}: {error.strerror or error}.")}
        except Exception as error:
            return {"failed": _sendable(f"The service could not answer. {type(error).__name__}: {error}")}

    async def answer(self, version: str, request: str, payload: bytes) -> dict[str, Any]:
        """Reply to a client of nenkf-dask 0.1, which calls this on the scheduler's event loop."""
        requests: dict[str, Callable[..., Any]] = {"submit": self.submit, "jobs": self.jobs, "cancel": self.cancel}

        def carry_out() -> Any:
            return requests[request](*earlier_clients.arguments_of(version, payload))

        return await asyncio.to_thread(self.reply, carry_out)

    def edition(self, name: str) -> int | None:
        require_name(name)
        return stored_edition(self._results / f"{name}.zarr")

    def submit(
        self, name: str, experiment: tuple[Any, ...], pack: Pack, priority: float = 1.0, caller: Caller | None = None
    ) -> str:
        """Start a job, or continue the store of the same experiment. Returns the store's path.

        ``experiment`` holds the arguments of its :class:`Plan`.
        """
        require_name(name)
        if not (isinstance(experiment, tuple) and len(experiment) == 3 and isinstance(experiment[1], Inputs)):
            raise InputError("The request holds no experiment. Submit with nenkf submit.")
        document, inputs, text = experiment
        if inputs.edition > EDITION:
            raise InputError(f"The service has nenkf-dask {__version__}, which is too old for this client. Upgrade it.")
        with self._lock:
            earlier_job = self._jobs.get(name)
            if name in self._submitting or (earlier_job and earlier_job.active):
                raise InputError(f"The job {name!r} is under way. Cancel it first, or give another --name.")
            self._submitting.add(name)
        try:
            if earlier_job:
                earlier_job.join()
            with trials_on_workers(partial(self._trial_cluster, caller)):
                plan = plan_for(document, replace(inputs, folder=None), text)
                submission = Submission(time.time(), parse_pack(pack), checked_priority(priority), limits_of(plan))
                job = self._new_job(self._results / f"{name}.zarr", plan, submission)
            with self._lock:
                if not self._closed.is_set():  # Otherwise the service finds the job when it runs again.
                    self._start(job)
        finally:
            self._submitting.discard(name)
        return str(job.store)

    def _new_job(self, store: Path, plan: Plan, submission: Submission) -> ServiceJob:
        """Make or check a job's store, and mark it as submitted."""
        if self._closed.is_set():
            raise RunError("The service is stopping. Submit the job when it runs again.")
        with _create_or_resume(store, plan) as writer:
            JobMarkers(store).submit(submission)
            job = ServiceJob(self._client, store, submission, self._line, self._say)
            job.markers.note("submitted.")
            job.log_store_warnings(plan, writer)
        return job

    def _trial_cluster(self, caller: Caller | None) -> TrialCluster:
        caller = caller or Caller(self._say, self._closed)
        return TrialCluster(self._client, caller.say, caller.has_left, demand_of(self._client).reason_to_wait)

    def make_trial(self, version: str, trial: bytes, lack: str, worker: str, caller: Caller) -> dict[str, Any]:
        """Pass a client's trial on to a worker, by preference the one that made its last. Only that worker reads it."""
        if version != __version__:
            raise InputError(f"{lack} To try the model on the service's workers, install nenkf-dask {__version__}.")
        with closing(TrialWorkers(partial(self._trial_cluster, caller), worker)) as workers:
            return {"outcome": workers.ask(trial, lack), "worker": workers.chosen}

    def jobs(self) -> list[Listing]:
        """List each job that is active or whose store is still there, oldest first."""
        places = self._line.places()
        all_jobs = list(self._jobs.values())  # This is a copy, because another thread may submit a job meanwhile.
        return [self._listing(job, places.get(job)) for job in all_jobs if job.is_listed]

    def job(self, name: str) -> Listing:
        job = self._find(name)
        return self._listing(job, self._line.places().get(job))

    def _listing(self, job: ServiceJob, place: int | None) -> Listing:
        listing = {"name": job.name, "store": str(job.store), **vars(job.progress)}
        listing |= {"priority": job.submission.priority, "submitted": job.submission.time, "place": place}
        if place:
            most = self._line.max_active
            running = "1 job" if most == 1 else f"{most} jobs"
            listing["message"] = f"Number {place} in the line: the service runs {running} at a time."
        return listing

    def _find(self, name: str) -> ServiceJob:
        job = self._jobs.get(name) if isinstance(name, str) else None
        if job is None or not job.is_listed:
            raise no_such_job(str(name)[:300], [listing["name"] for listing in self.jobs()])
        return job

    def cancel(self, name: str) -> dict[str, Any]:
        """Stop a job, and return its last progress."""
        job = self._find(name)
        if job.active:
            job.cancel()
            job.join()
        if job.progress.state != "cancelled":
            raise InputError(f"The job {name!r} has already {job.progress.state}.")
        return asdict(job.progress)

    def set_priority(self, name: str, priority: float) -> None:
        """Change a job's share of the workers, and its place in the line."""
        job = self._find(name)
        if not job.active:
            raise InputError(f"The job {name!r} has ended, so its priority no longer matters.")
        job.set_priority(checked_priority(priority))

    def store_of(self, name: str) -> Path:
        job = self._find(name)
        job.require_store()
        store = job.store
        if store.is_symlink():
            raise InputError(f"{store} is a link, which may lead out of the results folder.")
        return store

    def history(self, name: str) -> list[str]:
        job = self._find(name)
        return job.markers.history() if job.has_its_store else []

    def workers_of(self, name: str) -> list[dict[str, Any]]:
        """List the workers that have tasks of a job now."""
        job = self._find(name)
        load = +job.claim.load.copy() if job.active else {}
        workers = dict(self._client.cluster.scheduler.workers)  # type: ignore[union-attr]
        busy = sorted(load.keys() & workers.keys())
        return [{"address": address, "host": workers[address].host, "tasks": load[address]} for address in busy]

    def summary_of(self, name: str) -> str:
        """Return a job's answer, as ``nenkf show`` prints it."""
        from nenkf_dask.store.reading import open_store, reading
        from nenkf_dask.views.summary import summarize
        from nenkf_dask.views.text import summary_text

        store = self.store_of(name)
        with reading(store):
            return summary_text(summarize(open_store(store), is_running=self._find(name).active))

    def logs_of(self, name: str) -> dict[str, list[str]]:
        """Return a job's history, and a paragraph for each of its failed runs."""
        return logs_in(self.store_of(name))

    def archive(self, name: str) -> IO[bytes]:
        """Return a temporary file with a job's store as it is now, in the tar format. The caller closes it."""
        store = self.store_of(name)
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            archives.pack(store, file, self._find(name).pause)
            file.seek(0)
        except OSError as error:
            with suppress(OSError):
                file.close()
            raise RunError(
                f"The service cannot pack {store.name}: {error.strerror or error}. It needs room for a copy in "
                f"{tempfile.gettempdir()}, which TMPDIR chooses."
            ) from None
        return file


def _sendable(text: str) -> str:
    """Replace what is not valid Unicode, which cannot be sent. A file's name may hold such bytes."""
    return text.encode(errors="backslashreplace").decode()


def _create_or_resume(store: Path, plan: Plan) -> Writer:
    if store.is_symlink():
        raise InputError(f"{store} is a link, which may lead out of the results folder. Give another --name.")
    try:
        if is_free(store):
            return Writer.create(store, plan)
        return Writer.resume(store, plan)
    except OccupiedError as error:
        raise InputError(error.advising("--name")) from None
