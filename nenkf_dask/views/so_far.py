"""The estimate of runs that are still under way, from the history that they have written so far."""

from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import point_at, swept_dimensions
from nenkf_dask.views.statistics import json_number

_MOST_RUNS = 10  # of one point, and also the points that are looked at


def estimate_so_far(dataset: xr.Dataset) -> dict[str, Any] | None:
    """Make the summary's ``so_far``, at the first point with a pending run that has got beyond its prior."""
    is_pending = dataset["status"].values == Status.PENDING
    for position in np.argwhere(is_pending.any(axis=-1))[:_MOST_RUNS]:
        index = dict(zip(swept_dimensions(dataset), position.tolist(), strict=True))
        repeats = np.flatnonzero(is_pending[tuple(position)])[:_MOST_RUNS]
        runs = dataset.isel({**index, "repeat": repeats})
        latest = _latest_ensembles(runs) or _latest_generations(runs)
        if latest:
            stage, means, spreads = latest
            columns = zip(dataset["parameter"].values.tolist(), means.mean(axis=0), spreads.mean(axis=0), strict=True)
            parameters = {
                path: {"mean": json_number(mean), "estimate_std": json_number(spread)} for path, mean, spread in columns
            }
            return {"point": point_at(dataset, index), "stage": stage, "repeats": len(means), "parameters": parameters}
    return None


def _latest_ensembles(runs: xr.Dataset) -> tuple[str, Array, Array] | None:
    """Return how far the nested runs are, and their means and spreads as (runs, parameters)."""
    if "theta" not in runs:
        return None
    is_written = np.isfinite(runs["theta"].isel(parameter=0).values).any(axis=2)  # (repeats, outer cycles)
    reached = {repeat: count - 1 for repeat, count in enumerate(is_written.sum(axis=1).tolist()) if count > 1}
    if not reached:
        return None
    theta = np.array([runs["theta"].isel(repeat=repeat, outer_cycle=cycle).values for repeat, cycle in reached.items()])
    stage = f"after {min(reached.values()):,} of {runs.sizes['outer_cycle'] - 1:,} outer cycles"
    return stage, np.nanmean(theta, axis=1), np.nanstd(theta, axis=1, ddof=1)


def _latest_generations(runs: xr.Dataset) -> tuple[str, Array, Array] | None:
    """Return how far the posteriors are, and their means and standard deviations as (runs, parameters)."""
    if "generation_mean" not in runs:
        return None
    means = runs["generation_mean"].values  # (repeats, generations, parameters)
    counts = np.isfinite(means[..., 0]).sum(axis=1)
    repeats = np.flatnonzero(counts)
    if len(repeats) == 0:
        return None
    last = counts[repeats] - 1
    return f"after generation {last.min() + 1}", means[repeats, last], runs["generation_std"].values[repeats, last]
