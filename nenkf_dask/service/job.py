"""One job of the service: a thread that finishes a store.

Where ``nenkf run`` would end with an error, a job waits and tries again: when the disk is full, when a worker has the
wrong version, and when another run is writing the store.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path

from distributed import Client

from nenkf_dask.clusters.scaling import demand_of
from nenkf_dask.clusters.trial_workers import TrialCluster, trials_on_workers
from nenkf_dask.clusters.versions import PackageError, require_package
from nenkf_dask.errors import DiskError, InputError, RunError, StoppedError
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.scheduling.driver import WAITING_FOR_TURN, drive, flush
from nenkf_dask.scheduling.progress import Progress, State
from nenkf_dask.scheduling.shares import Claim
from nenkf_dask.scheduling.tracker import ProgressTracker
from nenkf_dask.service.line import Line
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
LOST_STORE = "Its store has been deleted or replaced. Submit it again, under another --name if the store is another's."
_WAITING_IN_LINE = "Waiting in the line."

# A message is logged only if it begins differently from the last one, since its numbers may change with every report.
_COMPARED_CHARACTERS = 20


class ServiceJob:
    """A job that waits in the ``line`` holds neither its store nor its plan. One that has ended has no thread."""

    def __init__(
        self, client: Client, store: Path, submission: Submission, line: Line, say: Callable[[str], None]
    ) -> None:
        self.name = store.stem
        self.store = store
        self.submission = submission
        self.markers = JobMarkers(store)
        self.progress = self.markers.ending() or Progress(message="Opening its store.")
        self.claim = Claim()  # on the workers, in its latest attempt
        self.stop = threading.Event()
        self._client = client
        self._line = line
        self._is_cancelled = self.markers.cancelled
        self._say = say  # writes a line of the service's log
        self._thread = threading.Thread(target=self._run, name=f"job {self.name}", daemon=True)
        self._writer: Writer | None = None
        self._publish: Callable[[Progress], None] = lambda progress: None  # to the live page, once that is set up
        self._logged_once: set[str] = set()
        self._last_logged = ("waiting", "")  # the state, and the beginning of the message

    @property
    def active(self) -> bool:
        return self.progress.is_active

    @property
    def has_its_store(self) -> bool:
        """Tell whether the store is still the one that was submitted. Anyone with the disk may replace it."""
        marked = self.markers.submission()
        return marked is not None and marked.time == self.submission.time

    @property
    def is_listed(self) -> bool:
        """A job goes with its store, unless that loss is why it has failed."""
        return self.active or self.progress.message == LOST_STORE or self.has_its_store

    @property
    def pause(self) -> AbstractContextManager[object]:
        """While another thread holds this, the job writes no results."""
        writer = self._writer
        return writer.pause if writer else nullcontext()

    def start(self) -> None:
        self._thread.start()

    def join(self) -> None:
        if self._thread.ident is not None:
            self._thread.join()

    def cancel(self) -> None:
        """Tell the job to stop, so that a restart does not resume it. The store keeps what is finished."""
        if self.has_its_store:
            self.markers.cancel()
        self._is_cancelled = True
        self.stop.set()
        self._line.advance()

    def set_priority(self, priority: float) -> None:
        self.require_store()
        submission = replace(self.submission, priority=priority)
        self.markers.keep(submission)
        self.submission = submission
        self.claim.priority = priority
        self._line.advance()
        self.log(f"Its priority is now {priority:g}.")

    def require_store(self) -> None:
        if not self.has_its_store:
            raise InputError(LOST_STORE)

    def log(self, event: str) -> None:
        """Add a line to the job's history and to the service's log."""
        if self.has_its_store:
            self.markers.note(event)
        self._say(f"{self.name}: {event}")

    def _run(self) -> None:
        """This is the job's thread. It releases the store before it reports its end, and then stops publishing."""
        with ExitStack() as publication:
            try:
                self._publish = publication.enter_context(publishing(self._client, self.name, self.store))
                while (last := self._visit_store()) is None:
                    self._report(self._idle_progress("waiting", _WAITING_IN_LINE))
                    self._line.wait_for_turn(self)
            except StoppedError:
                last = self._stopped_progress()
            except (InputError, RunError) as error:
                last = self._idle_progress("failed", str(error))
            except Exception as error:
                last = self._idle_progress("failed", f"{type(error).__name__}: {error}")
            finally:
                self._writer = None
                self._line.leave(self)
            self._report(last)

    def _visit_store(self) -> Progress | None:
        """Open the store and do what it needs. Return the job's last progress, or None if it has to wait in line."""
        with self._wait_for_store() as writer, trials_on_workers(self._trial_cluster):
            self.require_store()  # Only now can no other run replace it.
            self._writer = writer
            try:
                last = self._run_if_needed(writer)
            except RunError:
                if failure := self.markers.failure:
                    self.markers.end(self._idle_progress("failed", failure))
                raise
            if last and last.state != "stopped":
                self.markers.end(last)
            return last

    def _trial_cluster(self) -> TrialCluster:
        def say(message: str) -> None:
            self._report(self._idle_progress("waiting", message))

        return TrialCluster(self._client, say, self.stop, demand_of(self._client).reason_to_wait)

    def _wait_for_store(self) -> Writer:
        """Return the store's writer, once no other run has it."""
        while not self.stop.is_set():
            self.require_store()
            try:
                return Writer(self.store)
            except StoreBusyError:
                self._wait("Waiting for another run that is writing the store.")
        raise StoppedError

    def _run_if_needed(self, writer: Writer) -> Progress | None:
        """Run what the store lacks, unless the job has ended before, or it is not its turn.

        Failed runs, estimates that lost filters to failures, and failed or cancelled jobs are tried again when a job is
        submitted, but not merely because the service has restarted.
        """
        plan = stored_plan(self.store, self.submission.limits)
        writer.repair(plan)
        self.log_store_warnings(plan, writer)
        has_pending_runs = (writer.status() == Status.PENDING).any()
        self.progress = _stored_progress(plan, writer)
        is_to_retry = self.markers.is_to_retry
        retries_failed_runs = is_to_retry and (self.progress.failed > 0 or writer.failed_filters().any())
        every_run_failed = self.progress.failed >= self.progress.runs
        if not (has_pending_runs or retries_failed_runs or every_run_failed):
            self.markers.note_retry()
            return _finished(self.progress, writer)
        require_same_rules(Contents(self.store), plan)
        if failure := self.markers.failure:
            return replace(self.progress, state="failed", message=failure)
        if self._is_cancelled:
            return self._stopped_progress()
        if not self._line.has_turn(self):
            return None
        try:
            if is_to_retry:
                writer.reopen_estimates()
            last = self._drive_until_finished(plan, writer)
        except RunError as error:
            self.progress = _stored_progress(plan, writer)
            # If the scheduler has gone, the fault is not the job's, and a restart of the service should resume it.
            if self._client.status == "running":
                self.markers.fail(str(error))
            raise
        if last.state == "finished":
            self.markers.note_retry()
        return last

    def log_store_warnings(self, plan: Plan, writer: Writer) -> None:
        """Say what a store that was just opened had lost, and whether it keeps an earlier release's meaning."""
        for warning in (*(f"The store was damaged: {loss}" for loss in writer.losses), *edition_warnings(plan)):
            self._log_once(warning)

    def _log_once(self, event: str) -> None:
        if event not in self._logged_once:
            self._logged_once.add(event)
            self.log(event)

    def _new_claim(self) -> Claim:
        self.claim = Claim(self.submission.priority)
        return self.claim

    def _drive_until_finished(self, plan: Plan, writer: Writer) -> Progress:
        """Call the driver again and again, until the store is finished or the job is stopped."""
        while not self.stop.is_set():
            try:
                flush(writer)  # A full disk may have left results of the last attempt in the writer's queue.
                self._client.sync(require_package, self._client)
                pack = self.submission.pack
                last = drive(plan, writer, self._client, pack, self._watch_attempt, self.stop, self._new_claim)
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
        if progress.is_active:
            self._report(progress)

    def _wait(self, message: str) -> None:
        self._report(self._idle_progress("waiting", message))
        self.stop.wait(_RETRY_SECONDS)

    def _report(self, progress: Progress) -> None:
        """Show the progress to ``nenkf jobs`` and the live page, and log it if it says something new."""
        self.progress = progress
        self._publish(progress)
        for warning in progress.warnings:
            self._log_once(f"Warning: {warning}")
        message = "" if progress.message in progress.warnings else progress.message
        news = (progress.state, message[:_COMPARED_CHARACTERS])
        if news != self._last_logged and message != WAITING_FOR_TURN:  # Turns change every few seconds.
            self._last_logged = news
            self.log(f"{progress.state}. {message}".rstrip())

    def _idle_progress(self, state: State, message: str = "") -> Progress:
        return replace(self.progress, state=state, rate=0.0, seconds_left=None, message=message)

    def _stopped_progress(self) -> Progress:
        return self._idle_progress("cancelled" if self._is_cancelled else "stopped")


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
