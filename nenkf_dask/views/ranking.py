"""Scores over a grid, and its best point. Only runs that are done count, and a point with a bad run never wins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.store.status import Status


def grid_paths(dataset: xr.Dataset) -> dict[str, str]:
    """The swept path of each of the grid's dimensions, in order."""
    return {str(name): dataset[name].attrs["path"] for name in dataset["status"].dims[:-1]}


def done(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """A variable, with NaN for every run that is not done."""
    return dataset[name].where(dataset["status"] == Status.DONE)


def over_repeats(values: xr.DataArray) -> xr.Dataset:
    """The ``count``, ``mean``, ``std`` and standard ``error`` of the mean over the repeats that are not NaN."""
    count = values.count("repeat")
    mean = values.sum("repeat") / count.where(count > 0)
    std = (((values - mean) ** 2).sum("repeat") / (count - 1).where(count > 1)) ** 0.5
    return xr.Dataset({"count": count, "mean": mean, "std": std, "error": std / count**0.5})


@dataclass(frozen=True)
class Best:
    """A grid's best point."""

    index: dict[str, int]  # by dimension, for ``isel``
    point: dict[str, Any]  # by path
    edges: list[str]  # the paths along which it is the smallest or largest value


def best_point(dataset: xr.Dataset) -> Best | None:
    """The point with the best mean score, among those with no diverged or failed run.

    Repeats differ more than neighbouring points do, so an unfinished store is judged on the repeats that all its
    started points have.
    """
    score, status, paths = dataset.attrs["score"], dataset["status"].values, grid_paths(dataset)
    finished = status == Status.DONE
    sound = finished.any(axis=-1) & ~np.isin(status, (Status.DIVERGED, Status.FAILED)).any(axis=-1)
    if not paths or not sound.any():
        return None
    if (common := finished[sound].all(axis=0)).any():
        finished = finished & common
    means = np.where(finished, dataset[score].values, 0).sum(axis=-1) / np.maximum(finished.sum(axis=-1), 1)
    losses = np.where(sound, means if score == "rmse" else -means, np.inf)
    index = dict(zip(paths, map(int, np.unravel_index(losses.argmin(), losses.shape)), strict=True))
    point, edges = {}, []
    for name, path in paths.items():
        values = dataset[name].values
        point[path] = values.tolist()[index[name]]
        if values.dtype.kind in "if" and len(values) > 1 and point[path] in (values.min(), values.max()):
            edges.append(path)
    return Best(index, point, edges)
