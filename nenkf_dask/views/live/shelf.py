"""The results of the jobs that browsers have shown lately. They are made in a thread, for one job at a time."""

import asyncio
import json
import time
from dataclasses import dataclass, field
from typing import Any

from nenkf_dask.errors import InputError, RunError
from nenkf_dask.views.live.board import WATCH_SECONDS
from nenkf_dask.views.live.jobs import ListedJob
from nenkf_dask.views.live.snapshot import REST_FACTOR, SnapshotTaker, unreadable

_MOST_JOBS = 16  # The shelf keeps no more, apart from those that are watched.


@dataclass
class ShelvedResults:
    """These are one job's latest results. The times are those of ``time.monotonic``."""

    version: str = ""  # This is empty until there are results, and changes whenever they do.
    as_json: str = ""
    plain: dict[str, Any] = field(default_factory=dict)
    snapshot: str = ""  # from which they were made
    taker: SnapshotTaker | None = None
    watched_until: float = 0.0
    resting_until: float = 0.0
    renewal: asyncio.Task[None] | None = None

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self.watched_until

    def is_due(self, job: ListedJob) -> bool:
        """Tell whether newer results can be had. Those of a job that has just ended do not wait."""
        if self.renewal and not self.renewal.done():
            return False
        if job.progress.is_active and time.monotonic() < self.resting_until:
            return False
        if job.entry and not job.is_readable:
            return job.entry.snapshot != self.snapshot
        return self.taker is None or self.taker.due(job.progress)

    def renew(self, job: ListedJob) -> None:
        """Read the store or the driver's snapshot, and draw the figures. This must not run on the event loop."""
        from nenkf_dask.views.live.results import results_of  # A run that nobody watches never loads the figures.

        snapshot = self._latest_snapshot(job)
        if snapshot == self.snapshot:
            return
        try:
            self.plain = results_of(job.name, snapshot, self.plain)
        except Exception as error:
            self.plain = results_of(job.name, unreadable(error), {})
        self.snapshot = snapshot
        self.as_json = json.dumps(self.plain)
        self.version = self.plain["version"]

    def _latest_snapshot(self, job: ListedJob) -> str:
        if job.entry and not job.is_readable:
            return job.entry.snapshot
        try:
            store = job.readable_store()
        except (InputError, RunError, OSError) as error:
            return unreadable(error)
        self.taker = self.taker or SnapshotTaker(store)
        return self.taker.take(job.progress)


class Shelf:
    """Only the scheduler's event loop calls a shelf."""

    def __init__(self) -> None:
        self._results: dict[tuple[str, str, float], ShelvedResults] = {}  # The one that was asked for last comes last.
        self._turn = asyncio.Lock()

    def watch(self, job: ListedJob) -> ShelvedResults:
        """Return what there is of a job's results, without waiting, and have newer ones made if they are due."""
        key = (job.name, job.store, job.submitted)  # A job that is submitted again may have a new store.
        results = self._results.pop(key, None) or ShelvedResults()
        self._results[key] = results
        results.watched_until = time.monotonic() + WATCH_SECONDS
        if job.entry:
            job.entry.watched_until = results.watched_until
        if results.is_due(job):
            results.renewal = asyncio.create_task(self._renew(results, job))
        for old_key in list(self._results)[:-_MOST_JOBS]:
            if not self._results[old_key].is_watched:
                del self._results[old_key]
        return results

    async def _renew(self, results: ShelvedResults, job: ListedJob) -> None:
        async with self._turn:
            if not results.is_watched:  # The reader has gone on to another job meanwhile.
                return
            is_first = not results.version  # The first time may be slow only for its imports.
            started = time.monotonic()
            await asyncio.to_thread(results.renew, job)
        # The thread takes time from the scheduler, so all watched jobs together get only a share of it.
        watched = sum(each.is_watched for each in self._results.values())
        now = time.monotonic()
        results.resting_until = now if is_first else now + REST_FACTOR * watched * (now - started)
