"""What the scheduler knows of the jobs. Only the scheduler's event loop uses the board, so it needs no lock."""

import os
import time
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

from nenkf_dask.scheduling.progress import Progress

WATCH_SECONDS = 3.0  # A job counts as watched for this long after a browser last asked for it.

_INSTANCE = uuid.uuid4().hex
_SILENT_SECONDS = 60.0  # A driver that has not ended, and has not reported for this long, is taken for dead.
_MOST_ENDED = 100  # The board remembers this many jobs that have ended.


def this_process() -> str:
    """Return a name that no other process has, on any machine."""
    return f"{_INSTANCE}-{os.getpid()}"


@dataclass
class Entry:
    """An entry is about one job. Its times, apart from ``submitted``, are those of ``time.monotonic``."""

    attempt: str  # changes each time that the job is started
    name: str = ""
    store: str = ""
    host: str = ""  # of the driver
    submitted: float = field(default_factory=time.time)
    reported: Progress = field(default_factory=Progress)
    reported_at: float = 0.0
    watched_until: float = 0.0
    snapshot: str = ""  # the latest summary and charts, as JSON
    is_local: bool = False  # whether the driver is in the scheduler's process, which can then read the store itself

    @property
    def progress(self) -> Progress:
        """Return the last report, unless the driver has fallen silent."""
        is_silent = time.monotonic() - self.reported_at > _SILENT_SECONDS
        if self.reported.is_active and not self.is_local and is_silent:
            return replace(self.reported, state="stopped", seconds_left=None, message="Its driver no longer answers.")
        return self.reported


class Board:
    """The board keeps the jobs by key, in the order that they came."""

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}

    def update(
        self,
        key: str,
        name: str,
        attempt: str,
        process: str,
        store: bytes,
        progress: dict[str, Any],
        snapshot: str,
        host: str = "",
    ) -> dict[str, bool]:
        """Take a driver's report. The arguments and the answer cross the network, and so are plain data.

        In the answer, ``needed`` says whether the driver has to send the figures, because the scheduler cannot read
        the store. ``watched`` says whether a browser shows this job now.
        """
        # A new attempt starts with a new entry, because it may have replaced the store.
        if key not in self.entries or self.entries[key].attempt != attempt:
            self.entries[key] = Entry(attempt)
        entry = self.entries[key]
        entry.name = name
        entry.reported = Progress(**progress)
        entry.reported_at = time.monotonic()
        entry.snapshot = snapshot or entry.snapshot
        entry.store = os.fsdecode(store)
        entry.host = host
        entry.is_local = process == this_process()
        self._forget_oldest()
        return {"needed": not entry.is_local, "watched": entry.reported_at < entry.watched_until}

    def _forget_oldest(self) -> None:
        """Of the jobs that have ended, keep only those that reported last."""
        if len(self.entries) <= _MOST_ENDED:
            return
        ended = [key for key, entry in self.entries.items() if not entry.progress.is_active]
        ended.sort(key=lambda key: self.entries[key].reported_at)
        for key in ended[:-_MOST_ENDED]:
            del self.entries[key]
