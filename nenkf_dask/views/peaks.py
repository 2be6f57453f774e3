"""The shape of a stored posterior: its peaks, and whether the run that gave its scores stands for it.

A store that lacks ``peak`` or ``best_draw``, or has them blank, has one peak and its scores from the mean.
"""

from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.statistics import json_number

_ATYPICAL = 5.0  # The run at the posterior mean should not be this many roughnesses, or units, below a typical draw.


def peak_counts(dataset: xr.Dataset) -> Array:
    """Count each run's peaks, in the shape of ``status``. A run that is not done has none."""
    is_done = dataset["status"].values == Status.DONE
    return is_done * (1 + dataset["peak"].max("draw").values if "peak" in dataset else 1)


def is_at_best_draw(dataset: xr.Dataset) -> Array:
    """Mark the runs that are done and have their scores from the best draw."""
    is_done = dataset["status"].values == Status.DONE
    return is_done & ("best_draw" in dataset and dataset["best_draw"].notnull().any("parameter").values)


def is_atypical(dataset: xr.Dataset) -> Array:
    """Mark the converged posteriors whose last run did much worse than their draws, or was lost."""
    if "posterior" not in dataset:
        return np.zeros(dataset["status"].shape, bool)
    lowest_expected = dataset["typical_log_likelihood"].values - _ATYPICAL * np.fmax(dataset["roughness"].values, 1.0)
    return (dataset["converged"].values == 1) & ~(dataset["log_likelihood"].values >= lowest_expected)


def peaks_at(point: xr.Dataset) -> list[dict[str, Any]]:
    """Make an estimate's ``peaks``, from the first of the repeats that found the most. One peak is not listed."""
    counts = peak_counts(point)
    if counts.max() < 2:
        return []
    run = point.isel(repeat=counts.argmax())
    is_draw = run["posterior"].notnull().all("parameter").values  # The others pad a sweep of estimate.draws.
    draws = run["posterior"].values[is_draw]
    numbers = run["peak"].values[is_draw]
    peaks = []
    for number in np.unique(numbers):
        own = draws[numbers == number]
        parameters = {
            path: {"mean": json_number(values.mean()), "estimate_std": json_number(values.std())}
            for path, values in zip(run["parameter"].values.tolist(), own.T, strict=True)
        }
        peaks.append({"mass": len(own) / len(draws), "parameters": parameters})
    return peaks
