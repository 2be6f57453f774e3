"""A store's answer, charts, failed runs and experiment as JSON, taken seldom enough not to slow its run."""

import json
import time
from dataclasses import asdict
from itertools import islice
from pathlib import Path

from nenkf_dask.scheduling.progress import Progress

REST_FACTOR = 4  # The rest after a snapshot is this many times as long as the snapshot took.

_LEAST_SECONDS = 1.0  # Snapshots are at least this far apart.
_WRITE_SECONDS = 3.0  # Progress that was reported has reached the store after this long.
_MOST_FAILURES = 20
_LONGEST_LOG = 20_000  # characters, from its end
_HISTORIES = ("theta", "generation_mean", "generation_std", "generation_effective_draws")
_LARGEST_HISTORY = 2**28  # bytes. A larger one is read in parts, as the answer and the figures need them.


def _snapshot(store: Path, is_running: bool) -> dict[str, object]:
    # These are imported here so that a run that nobody watches never loads xarray or the figures.
    import tomli_w

    from nenkf_dask.store.reading import open_store
    from nenkf_dask.views.answer import answer_of
    from nenkf_dask.views.figures.result import Result
    from nenkf_dask.views.figures.selection import charts_of
    from nenkf_dask.views.summary import summarize

    dataset = open_store(store, is_checked=is_running)
    # A running job adds to its histories. They are read once, so that the answer and the figures show one moment.
    for name in _HISTORIES:
        if is_running and name in dataset and dataset[name].nbytes <= _LARGEST_HISTORY:
            dataset[name] = dataset[name].compute()
    # The page itself says why a job is unfinished and how to go on, so the summary need not warn of pending runs.
    summary = summarize(dataset, is_running=True)
    result = Result.of(store.stem, dataset)
    failures = _failures(store) if summary["runs"]["failed"] or summary["failures"] else []
    return {
        "answer": asdict(answer_of(summary)),
        "is_unfinished": summary["runs"]["pending"] > 0,
        "charts": [asdict(chart) for chart in charts_of(result)],
        "failures": failures[:_MOST_FAILURES],
        "has_more_failures": len(failures) > _MOST_FAILURES,
        "experiment_file": dataset.attrs.get("experiment_file", ""),
        "resolved_experiment": tomli_w.dumps(result.experiment),
    }


def _failures(store: Path) -> list[dict[str, str]]:
    """Describe the first failed runs, and one more if there is one."""
    from nenkf_dask.views.failed_runs import failed_runs
    from nenkf_dask.views.wording import point_text

    failures = []
    for run in islice(failed_runs(store), _MOST_FAILURES + 1):
        log = run.log if len(run.log) <= _LONGEST_LOG else f"…{run.log[-_LONGEST_LOG:]}"
        failures.append({"name": point_text(run.point | {"repeat": run.repeat}), "reason": run.reason, "log": log})
    return failures


def unreadable(cause: object) -> str:
    """Return the snapshot that stands for one that cannot be taken."""
    return json.dumps({"answer": {"notes": [f"The job's store cannot be read: {cause}"]}, "charts": []})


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
            content = _snapshot(self._store, is_running=progress.is_active)
            snapshot = json.dumps(content, default=lambda array: array.tolist())
        except Exception as error:
            snapshot = unreadable(error if self._store.exists() else "it has been moved or deleted")
            self._is_written = False  # The fault may pass, so the next snapshot is due after the usual rest.
        now = time.monotonic()
        rest = 0 if is_first else REST_FACTOR * (now - started)  # the first one is slow only for its imports
        self._next_time = now + max(_LEAST_SECONDS, rest)
        return snapshot
