"""A store's answer and charts as JSON, taken seldom enough not to slow its run."""

import json
import time
from dataclasses import asdict
from pathlib import Path

from nenkf_dask.scheduling.progress import Progress

_MOST_CHARTS = 9  # No further figure is begun after so many.
_LEAST_SECONDS = 1.0  # Snapshots are at least this far apart.
_REST_FACTOR = 4  # The rest after a snapshot is this many times as long as the snapshot took.
_WRITE_SECONDS = 3.0  # Progress that was reported has reached the store after this long.


def _snapshot(store: Path, is_running: bool) -> dict[str, object]:
    # These are imported here so that a run that nobody watches never loads xarray or the figures.
    from nenkf_dask.store.reading import open_store
    from nenkf_dask.views.answer import answer_of
    from nenkf_dask.views.figures.panels import alike
    from nenkf_dask.views.figures.result import Result
    from nenkf_dask.views.figures.selection import charts_of
    from nenkf_dask.views.summary import summarize

    dataset = open_store(store, is_checked=is_running)
    charts: list[dict[str, object]] = []
    for group in alike(charts_of(Result(store.stem, dataset))):
        charts += map(asdict, group)
        if len(charts) >= _MOST_CHARTS:
            break
    return {"answer": asdict(answer_of(summarize(dataset, is_running=is_running))), "charts": charts}


def _stage(progress: Progress) -> Progress:
    """Keep the part of a job's progress that tells whether its store has changed."""
    return Progress(progress.state, fraction=progress.fraction, ended=progress.ended)


class SnapshotTaker:
    """Takes the snapshots of one store, and knows when the next is due."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._next_time = 0.0
        self._shown: Progress | None = None
        self._shown_since = 0.0
        self._is_written = False  # whether the shown stage had surely reached the store

    def due(self, progress: Progress) -> bool:
        """Tell whether the store may have changed, and the last snapshot is old enough. A new state does not wait."""
        if self._shown is None or progress.state != self._shown.state:
            return True
        may_have_changed = _stage(progress) != self._shown or not self._is_written
        return may_have_changed and time.monotonic() >= self._next_time

    def take(self, progress: Progress) -> str:
        started = time.monotonic()
        is_first = self._shown is None
        if _stage(progress) != self._shown:
            self._shown = _stage(progress)
            self._shown_since = started
        self._is_written = progress.state != "running" or started - self._shown_since > _WRITE_SECONDS
        try:
            snapshot = _snapshot(self._store, is_running=progress.state in ("waiting", "running"))
        except Exception as error:
            cause = error if self._store.exists() else "it has been moved or deleted"
            snapshot = {"answer": {"notes": [f"The job's store cannot be read: {cause}"]}, "charts": []}
        now = time.monotonic()
        rest = 0 if is_first else _REST_FACTOR * (now - started)  # the first one is slow only for its imports
        self._next_time = now + max(_LEAST_SECONDS, rest)
        return json.dumps(snapshot, default=lambda array: array.tolist())
