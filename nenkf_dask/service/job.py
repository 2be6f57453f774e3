"""One job of the service: a thread that finishes a store.

Where ``nenkf run`` would end with an error, a job waits and tries again: when the disk is full, when a worker has the
wrong version, and when another run is writing the store.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from distributed import Client

from nenkf_dask.clusters.scaling import demand_of
from nenkf_dask.clusters.trial_workers import TrialCluster, trials_on_workers
from nenkf_dask.clusters.versions import PackageError, require_package
from nenkf_dask.errors import DiskError, InputError, RunError, StoppedError
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.scheduling.driver import drive, flush
from nenkf_dask.scheduling.progress import Progress, State
from nenkf_dask.scheduling.tracker import ProgressTracker
from nenkf_dask.service.markers import JobMarkers, Submission
from nenkf_dask.store.comparison import require_same_rules
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.lock import StoreBusyError
from nenkf_dask.store.provenance import edition_warnings
from nenkf_dask.store.status import Status
from nenkf_dask.store.stored_plans import stored_plan
from nenkf_dask.store.writer import Writer
from nenkf_dask.views.failed_runs import failure_warning
from nenkf_dask.views.live import publishing

_RETRY_SECONDS = 2.0
_ACTIVE_STATES = ("waiting", "running")

# A message is logged only if it begins differently from the last one, since its numbers may change with every report.
_COMPARED_CHARACTERS = 20


class ServiceJob:
    """A job that was just submitted comes with its ``writer``. One without is resumed from an earlier service."""

    def __init__(
        self,
        client: Client,
        store: Path,
        submission: Submission,
        say: Callable[[str], None],
        writer: Writer | None = None,
    ) -> None:
        self.name = store.stem
        self.store = store
        self.progress = Progress()
        self.stop = threading.Event()
        self.thread = threading.Thread(target=self._run, args=(writer,), name=f"job {self.name}", daemon=True)
        self._client = client
        self.submission = submission
        self._say = say  # writes a line of the service's log
        self._markers = JobMarkers(store)
        self._publish: Callable[[Progress], None] = lambda progress: None  # to the live page, once that is set up
        self._logged_warnings: set[str] = set()
        self._last_logged = ("waiting", "")  # the state, and the beginning of the message

    @property
    def active(self) -> bool:
        return self.progress.state in _ACTIVE_STATES

    def cancel(self) -> None:
        """Stop the job so that a restart does not resume it. The store keeps what is finished."""
        self._markers.cancel()
        self.stop.set()
        self.thread.join()

    def _run(self, submitted_writer: Writer | None) -> None:
        """This is the job's thread. It releases the store before it reports its end, and then stops publishing."""
        with ExitStack() as publication:
            try:
                with ExitStack() as store_lock, trials_on_workers(self._trial_cluster):
                    writer = submitted_writer or self._wait_for_store()
                    if writer:
                        store_lock.enter_context(writer)
                    self._publish = publication.enter_context(publishing(self._client, self.name, self.store))
                    just_submitted = submitted_writer is not None
                    last = self._run_if_needed(writer, just_submitted) if writer else self._stopped_progress()
            except StoppedError:
                last = self._stopped_progress()
            except (InputError, RunError) as error:
                last = self._idle_progress("failed", str(error))
            except Exception as error:
                last = self._idle_progress("failed", f"{type(error).__name__}: {error}")
            self._report(last)

    def _trial_cluster(self) -> TrialCluster:
        def say(message: str) -> None:
            self._report(self._idle_progress("waiting", message))

        return TrialCluster(self._client, say, self.stop, demand_of(self._client).reason_to_wait)

    def _wait_for_store(self) -> Writer | None:
        """Return the store's writer, once no other run has it. Returns None if the job is stopped before that."""
        while not self.stop.is_set():
            try:
                return Writer(self.store)
            except StoreBusyError:
                self._wait("Waiting for another run that is writing the store.")
        return None

    def _run_if_needed(self, writer: Writer, just_submitted: bool) -> Progress:
        """Run what the store lacks, unless the job has ended before. Returns the job's last progress.

        Failed runs, estimates that lost filters to failures, and failed or cancelled jobs are tried again when a job is
        submitted, but not merely because the service has restarted.
        """
        plan = stored_plan(self.store, self.submission.limits)
        if not just_submitted:
            writer.repair(plan)
        for warning in (*(f"The store was damaged: {loss}" for loss in writer.losses), *edition_warnings(plan)):
            self._say(f"{self.name}: {warning}")
        has_pending_runs = (writer.status() == Status.PENDING).any()
        self.progress = _stored_progress(plan, writer)
        retries_failed_runs = just_submitted and (self.progress.failed > 0 or writer.failed_filters().any())
        every_run_failed = self.progress.failed >= self.progress.runs
        if not (has_pending_runs or retries_failed_runs or every_run_failed):
            return _finished(self.progress, writer)
        require_same_rules(Contents(self.store), plan)
        if not just_submitted:
            if failure := self._markers.failure:
                return replace(self.progress, state="failed", message=failure)
            if self._markers.cancelled:
                return self._stopped_progress()
        try:
            if just_submitted:
                writer.reopen_estimates()
            return self._drive_until_finished(plan, writer)
        except RunError as error:
            self.progress = _stored_progress(plan, writer)
            # If the scheduler has gone, the fault is not the job's, and a restart of the service should resume it.
            if self._client.status == "running":
                self._markers.fail(str(error))
            raise

    def _drive_until_finished(self, plan: Plan, writer: Writer) -> Progress:
        """Call the driver again and again, until the store is finished or the job is stopped."""
        while not self.stop.is_set():
            try:
                flush(writer)  # A full disk may have left results of the last attempt in the writer's queue.
                self._client.sync(require_package, self._client)
                pack = self.submission.pack
                last = drive(plan, writer, self._client, pack, self._watch_attempt, self.stop, self.submission.priority)
            except DiskError as error:
                self._wait(f"Waiting for disk space. {error}")
            except PackageError as error:
                self._wait(f"Waiting for a worker to be replaced. {error}")
            else:
                if last.state == "finished":
                    return _finished(last, writer)
                self.progress = last
        return self._stopped_progress()

    def _watch_attempt(self, progress: Progress) -> None:
        """Pass on the driver's progress, except for how it ends: the job may yet make another attempt."""
        if progress.state in _ACTIVE_STATES:
            self._report(progress)

    def _wait(self, message: str) -> None:
        self._report(self._idle_progress("waiting", message))
        self.stop.wait(_RETRY_SECONDS)

    def _report(self, progress: Progress) -> None:
        """Show the progress to ``nenkf jobs`` and the live page, and log it if it says something new."""
        self.progress = progress
        self._publish(progress)
        for warning in progress.warnings:
            if warning not in self._logged_warnings:
                self._logged_warnings.add(warning)
                self._say(f"{self.name}: Warning: {warning}")
        message = "" if progress.message in progress.warnings else progress.message
        news = (progress.state, message[:_COMPARED_CHARACTERS])
        if news != self._last_logged:
            self._last_logged = news
            self._say(f"{self.name}: {progress.state}. {message}".rstrip())

    def _idle_progress(self, state: State, message: str = "") -> Progress:
        return replace(self.progress, state=state, rate=0.0, seconds_left=None, message=message)

    def _stopped_progress(self) -> Progress:
        return self._idle_progress("cancelled" if self._markers.cancelled else "stopped")


def _finished(progress: Progress, writer: Writer) -> Progress:
    """Return a finished job's progress, whose message begins with any warning of estimates that lost filters."""
    counts = writer.failed_filters()[writer.status().ravel() == Status.DONE]
    return replace(progress, state="finished", message=f"{failure_warning(counts)} {progress.message}".strip())


def _stored_progress(plan: Plan, writer: Writer) -> Progress:
    """Return the progress that a store holds. Its failed runs count as ended, though a tracker would retry them."""
    progress = ProgressTracker(plan, writer).progress("waiting")
    failed = int((writer.status() == Status.FAILED).sum())
    ended = progress.ended + failed
    fraction = 1.0 if ended == progress.runs else progress.fraction + failed / progress.runs
    return replace(progress, fraction=fraction, ended=ended, failed=failed)
