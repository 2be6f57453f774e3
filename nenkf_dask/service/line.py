"""The line in which jobs wait while the service runs as many as ``--max-active`` allows."""

import threading
from typing import Protocol

from nenkf_dask.service.markers import Submission


class Queued(Protocol):
    """The line needs this much of a job."""

    submission: Submission
    stop: threading.Event


class Line:
    """Jobs get their turn in order of priority, and then of arrival. A job keeps its turn until it leaves."""

    def __init__(self, max_active: int | None) -> None:
        self.max_active = max_active
        self._active: set[Queued] = set()
        self._waiting: list[Queued] = []
        self._changed = threading.Condition()

    def join(self, *jobs: Queued) -> None:
        with self._changed:
            self._waiting += jobs
            self.advance()

    def leave(self, job: Queued) -> None:
        with self._changed:
            self._active.discard(job)
            self._waiting = [other for other in self._waiting if other is not job]
            self.advance()

    def advance(self) -> None:
        """Give the free turns away. This also has to be called when a job's priority changes, or it is to stop."""
        with self._changed:
            self._waiting.sort(key=lambda job: (-job.submission.priority, job.submission.time))
            free_turns = len(self._waiting) if self.max_active is None else self.max_active - len(self._active)
            self._active.update(self._waiting[:free_turns])
            del self._waiting[:free_turns]
            self._changed.notify_all()

    def has_turn(self, job: Queued) -> bool:
        return job in self._active

    def wait_for_turn(self, job: Queued) -> None:
        """Return when the job has its turn, or is to stop."""
        with self._changed:
            self._changed.wait_for(lambda: job in self._active or job.stop.is_set())

    def places(self) -> dict[Queued, int]:
        """Return the place of each waiting job, counted from 1."""
        with self._changed:
            return {job: place for place, job in enumerate(self._waiting, 1)}
