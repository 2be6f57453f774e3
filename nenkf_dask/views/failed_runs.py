"""What a store says of failures: the logs of its runs, and the warning of estimates that lost filters to them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import FAILED_FILTERS
from nenkf_dask.store.logs import MOST_LOGS, POINTER_TO_LOGS, Logs
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.status import WORK, Status
from nenkf_dask.views.ranking import point_at, proposed_values, swept_dimensions
from nenkf_dask.views.wording import point_text


@dataclass(frozen=True)
class FailedRun:
    """A run that failed, or an estimate that lost filters to failures. Its texts may hold any character."""

    point: dict[str, Any]  # the value of each swept path
    repeat: int
    reason: str
    log: str  # It is empty if the store has none.


def failed_filters(dataset: xr.Dataset) -> Array:
    """Count the filters that each estimate that is done has lost to failures, in the shape of ``status``."""
    status = dataset["status"].values
    if FAILED_FILTERS not in dataset:
        return np.zeros(status.shape, int)
    return np.where(status == Status.DONE, dataset[FAILED_FILTERS].values, 0).astype(int)


def failure_warning(counts: Array) -> str:
    """Warn of the estimates that have lost these numbers of filters to failures. It is empty if none has."""
    estimates = np.count_nonzero(counts)
    if not estimates:
        return ""
    subject = "1 estimate" if estimates == 1 else f"{estimates:,} estimates"
    lost = "1 filter run" if counts.sum() == 1 else f"{counts.sum():,} filter runs"
    return (
        f"{subject} lost {lost} to failures, not to divergence, and may be wrong. {POINTER_TO_LOGS} "
        "Fix the cause, and run or submit the experiment again to retry."
    )


def failures_summary(dataset: xr.Dataset) -> dict[str, Any] | None:
    """Make the summary's ``failures``, whose warning ends with the reason of the first such estimate."""
    counts = failed_filters(dataset)
    if not counts.any():
        return None
    reason = dataset["reason"].values[counts > 0][0]
    return {
        "estimates": int(np.count_nonzero(counts)),
        "filters": int(counts.sum()),
        "warning": f"{failure_warning(counts)} {reason}",
    }


def failed_runs(store: Path) -> Iterator[FailedRun]:
    """Yield the runs with failures in the store's order, and read each log only when its turn comes."""
    dataset = open_store(store)
    if "status" not in dataset:  # An offline fit has no runs.
        return
    logs = Logs(store / WORK)
    status = dataset["status"].values
    reasons = dataset["reason"].values
    repeats = dataset["repeat"].values
    for run in np.flatnonzero((status == Status.FAILED) | (failed_filters(dataset) > 0)).tolist():
        *position, repeat = map(int, np.unravel_index(run, status.shape))
        index = dict(zip(swept_dimensions(dataset), position, strict=True))
        point = point_at(dataset, index) | proposed_values(dataset.isel(index))
        yield FailedRun(point, int(repeats[repeat]), reasons.flat[run], logs.read(run))


def logs_text(runs: Iterator[FailedRun]) -> Iterator[str]:
    """Yield a paragraph for each run. A log that several runs have, as that of their truth, is given once."""
    first_with_log: dict[str, str] = {}
    for run in runs:
        name = point_text(run.point | {"repeat": run.repeat})
        if not run.log:
            body = f"It has no log: it left none, or the store already had {MOST_LOGS:,}."
        elif run.log in first_with_log:
            body = f"Its log is the same as at {first_with_log[run.log]}."
        else:
            first_with_log[run.log] = name
            body = run.log.replace("\r\n", "\n").rstrip("\n")
        yield f"==> {name} <==\n{run.reason}\n\n{body}\n"
