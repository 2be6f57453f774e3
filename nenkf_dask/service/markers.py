"""What the service remembers of a job, in small files within the job's store."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nenkf_dask.scheduling.packing import Pack, parse_pack
from nenkf_dask.service.requests import checked_priority
from nenkf_dask.store.files import write_whole
from nenkf_dask.store.status import WORK


@dataclass(frozen=True)
class Submission:
    time: float  # of the job's last submission, in seconds since the epoch
    pack: Pack
    priority: float
    limits: dict[str, Any] | None = None  # the settings that are no part of the experiment's identity, by path


class JobMarkers:
    """A cancellation or a failure is marked by a file's mere presence, since a full disk has room for that."""

    def __init__(self, store: Path) -> None:
        self._job_file = store / WORK / "job"
        self._cancelled_file = store / WORK / "cancelled"
        self._failed_file = store / WORK / "failed"

    def submit(self, submission: Submission) -> None:
        """Mark the store as a job that is to run, and forget how it ended before."""
        content = {"pack": submission.pack, "submitted": submission.time, "priority": submission.priority}
        write_whole(self._job_file, json.dumps(content | {"limits": submission.limits}).encode())
        self._cancelled_file.unlink(missing_ok=True)
        self._failed_file.unlink(missing_ok=True)

    def submission(self) -> Submission | None:
        try:
            content = json.loads(self._job_file.read_bytes())
            priority = checked_priority(content.get("priority", 1.0))
            return Submission(float(content["submitted"]), parse_pack(content["pack"]), priority, content.get("limits"))
        except (OSError, ValueError, KeyError, TypeError):
            return None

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
