"""The jobs that the page lists: those of the service, if there is one, and those that other drivers have reported."""

import csv
import io
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, Protocol

from nenkf_dask.errors import InputError
from nenkf_dask.scheduling.progress import Progress, duration, progress_of
from nenkf_dask.views.live.board import Entry

_LONGEST_MESSAGE = 300  # in the table. The job's own part of the page has all of it.


class JobService(Protocol):
    """This is what the page asks of ``nenkf serve``. Each method may block, and may raise InputError or RunError."""

    def jobs(self) -> list[dict[str, Any]]: ...
    def cancel(self, name: str) -> object: ...
    def set_priority(self, name: str, priority: float) -> object: ...
    def store_of(self, name: str) -> Path: ...
    def history(self, name: str) -> list[str]: ...
    def workers_of(self, name: str) -> list[dict[str, Any]]: ...
    def archive(self, name: str) -> IO[bytes]: ...


@dataclass(frozen=True)
class ListedJob:
    """A listed job belongs either to the ``service`` or to an ``entry`` of the board."""

    name: str  # No other job of the list has it.
    store: str
    submitted: float  # in seconds since 1970
    progress: Progress
    priority: float | None = None
    place: int | None = None  # in the line of --max-active
    service: JobService | None = None
    entry: Entry | None = None

    @property
    def is_readable(self) -> bool:
        """Tell whether this process may read the store. Another driver's path may mean anything on this machine."""
        return self.entry is None or self.entry.is_local

    def readable_store(self) -> Path:
        """Return the store's path. Nothing that is read from a service's store lies outside the results folder."""
        if not self.is_readable:
            raise InputError(f"The store of {self.name!r} is with the process that ran the job.")
        if self.service is None:
            return Path(self.store)
        store = self.service.store_of(self.name)
        if _holds_link(store):
            raise InputError(f"{store} holds a link, which may lead out of the results folder.")
        return store

    def row(self) -> dict[str, Any]:
        """Return the job's row of the page's table."""
        progress = self.progress
        is_running = progress.state == "running"
        seconds_left = progress.seconds_left if is_running else None
        return {
            "name": self.name,
            "state": progress.state,
            "place": self.place,
            "fraction": round(progress.fraction, 4),
            "runs": progress.runs,
            "ended": progress.ended,
            "diverged": progress.diverged,
            "failed": progress.failed,
            "rate": round(progress.rate) if is_running else None,
            "seconds_left": seconds_left,
            "time_left": "" if seconds_left is None else duration(seconds_left),
            "priority": self.priority,
            "submitted": self.submitted,
            "message": progress.message[:_LONGEST_MESSAGE],
        }


def _holds_link(folder: Path | str) -> bool:
    try:
        with os.scandir(folder) as children:
            return any(child.is_symlink() or (child.is_dir() and _holds_link(child.path)) for child in children)
    except FileNotFoundError:  # A running job removes its checkpoints.
        return False


def listed_jobs(service: JobService | None, entries: Sequence[Entry]) -> list[ListedJob]:
    """List the service's jobs in the order of their submission, and then the others. This waits for the disk."""
    jobs = {}
    if service is not None:
        jobs = {listing["name"]: _of_service(service, listing) for listing in service.jobs()}
        entries = [entry for entry in entries if not entry.is_local]  # The local ones are the service's own.
    for entry in entries:
        if entry.is_local and not entry.progress.is_active and not os.path.exists(entry.store):
            continue
        name = entry.name
        number = 1
        while name in jobs:
            number += 1
            name = f"{entry.name} ({number})"
        jobs[name] = ListedJob(name, entry.store, entry.submitted, entry.progress, entry=entry)
    return list(jobs.values())


def _of_service(service: JobService, listing: dict[str, Any]) -> ListedJob:
    return ListedJob(
        name=listing["name"],
        store=listing["store"],
        submitted=listing["submitted"],
        progress=progress_of(listing),
        priority=listing["priority"],
        place=listing["place"],
        service=service,
    )


def jobs_csv(jobs: Sequence[ListedJob]) -> str:
    """Write a row for each job."""
    from nenkf_dask.views.csv_files import spreadsheet_safe  # That module loads xarray.

    header = ["name", "state", "place", "fraction", "runs", "ended", "diverged", "failed"]
    header += ["priority", "submitted", "store", "message"]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    for job in jobs:
        submitted = datetime.fromtimestamp(job.submitted, UTC).isoformat(timespec="seconds")
        cells = job.row() | asdict(job.progress) | {"submitted": submitted, "store": job.store}
        writer.writerow(spreadsheet_safe(cells[column]) for column in header)
    return text.getvalue()
