"""What the service remembers of a job, in small files within the job's store."""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nenkf_dask.scheduling.packing import Pack, parse_pack
from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.service.requests import checked_priority
from nenkf_dask.store.files import files_of, write_whole
from nenkf_dask.store.status import WORK

_MARKERS = {f"{WORK}/{name}" for name in ("job", "cancelled", "failed", "retry", "ending", "history")}
_HISTORY_BYTES = 2**18  # Only so much of the end of a history is read.


@dataclass(frozen=True)
class Submission:
    time: float  # of the job's last submission, in seconds since the epoch
    pack: Pack
    priority: float
    limits: dict[str, Any] | None = None  # the settings that are no part of the experiment's identity, by path


class JobMarkers:
    """A cancellation or a failure is marked by a file's mere presence, since a full disk has room for that."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._job_file = store / WORK / "job"
        self._cancelled_file = store / WORK / "cancelled"
        self._failed_file = store / WORK / "failed"
        self._retry_file = store / WORK / "retry"
        self._ending_file = store / WORK / "ending"
        self._history_file = store / WORK / "history"

    def submit(self, submission: Submission) -> None:
        """Mark the store as a job that is to run, and forget how it ended before."""
        self.keep(submission)
        self._retry_file.touch()
        for file in (self._ending_file, self._cancelled_file, self._failed_file):
            file.unlink(missing_ok=True)

    def keep(self, submission: Submission) -> None:
        content = {"pack": submission.pack, "submitted": submission.time, "priority": submission.priority}
        write_whole(self._job_file, json.dumps(content | {"limits": submission.limits}).encode())

    def submission(self) -> Submission | None:
        try:
            content = json.loads(self._job_file.read_bytes())
            priority = checked_priority(content.get("priority", 1.0))
            return Submission(float(content["submitted"]), parse_pack(content["pack"]), priority, content.get("limits"))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    @property
    def is_to_retry(self) -> bool:
        """Tell whether the job has not finished since it was submitted, so that its failures are to be retried."""
        return self._retry_file.exists()

    def note_retry(self) -> None:
        self._retry_file.unlink(missing_ok=True)

    def cancel(self) -> None:
        """Keep a restarted service from resuming the job."""
        self._cancelled_file.touch()

    @property
    def cancelled(self) -> bool:
        return self._cancelled_file.exists()

    def fail(self, message: str) -> None:
        """Record why the job failed, if the disk allows."""
        with suppress(OSError):
            self._failed_file.write_text(message, "utf-8", "backslashreplace")

    @property
    def failure(self) -> str:
        if not self._failed_file.exists():
            return ""
        return self._failed_file.read_text("utf-8", "replace") or "The job failed."

    def end(self, progress: Progress) -> None:
        """Record how the job ended, so that a restarted service need not open its store."""
        with suppress(OSError):
            content = {"progress": asdict(progress), "stamp": self._stamp()}
            write_whole(self._ending_file, json.dumps(content, default=lambda number: number.item()).encode())

    def ending(self) -> Progress | None:
        """Return how the job ended, unless any file of its store has changed or gone since then."""
        try:
            content = json.loads(self._ending_file.read_bytes())
            return Progress(**content["progress"]) if content["stamp"] == self._stamp() else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _stamp(self) -> str:
        files = files_of(self._store)
        facts = [(name, files[name].st_size, files[name].st_mtime_ns) for name in sorted(files.keys() - _MARKERS)]
        return hashlib.sha256(json.dumps([facts, self.cancelled, self.failure]).encode()).hexdigest()

    def note(self, event: str) -> None:
        """Add a line to the job's history, if the disk allows."""
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S %z')}  {' '.join(event.splitlines())}\n"
        with suppress(OSError), self._history_file.open("a", encoding="utf-8", errors="backslashreplace") as file:
            file.write(line)

    def history(self) -> list[str]:
        """Return what has happened to the job, a line each."""
        try:
            with self._history_file.open("rb") as file:
                start = max(0, self._history_file.stat().st_size - _HISTORY_BYTES)
                file.seek(start)
                lines = file.read().decode(errors="replace").splitlines()
        except OSError:
            return []
        return ["Earlier lines are left out.", *lines[1:]] if start else lines
