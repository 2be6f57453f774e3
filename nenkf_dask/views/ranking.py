"""Scores over a sweep, and its best point.

Only runs that are done count, and a point where a run diverged or failed is never the best. A *path* is the dotted name
of a swept setting, such as ``noise.sigma``. Its *dimension* in the store is ``noise_sigma``. The paths of a sample
share the one dimension ``point``.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.experiment.sweep.comparability import why_incomparable
from nenkf_dask.store.status import Status

_ROUNDING = 1e-12  # Scores that differ by less than this fraction count as identical.
_MOST_TIED = 5  # A message about a tie names at most this many values.

# A sample's best lies on the edge if the median of its best few points is within this share of all points from an end.
_END = 0.125
_BEST_FEW = 7
_FEWEST_FOR_AN_EDGE = 50


def experiment_of(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the experiment as it ran, with all defaults filled in."""
    return json.loads(dataset.attrs.get("experiment", "{}"))


def is_twin(dataset: xr.Dataset) -> bool:
    return not dataset.attrs.get("observations_digest")  # A selection of the variables keeps this too.


def swept_dimensions(dataset: xr.Dataset) -> list[str]:
    """The grid's dimensions come first, and then the sample's if there is one."""
    return [str(name) for name in dataset["status"].dims[:-1]]


def grid_paths(dataset: xr.Dataset) -> dict[str, str]:
    """Map each of the grid's dimensions to its path, in order."""
    return {name: dataset[name].attrs["path"] for name in swept_dimensions(dataset) if name != POINT}


def values_along(dataset: xr.Dataset, dimension: str) -> dict[str, Array]:
    """Return the values of the paths that vary along a dimension: one path in a grid, and several in a sample."""
    coordinates = [array for array in dataset.coords.values() if array.dims == (dimension,) and "path" in array.attrs]
    return dict(sorted((array.attrs["path"], array.values) for array in coordinates))


def swept_paths(dataset: xr.Dataset) -> dict[str, str]:
    """Map each swept or sampled path to its dimension."""
    if "status" not in dataset:
        return {}
    return {path: name for name in swept_dimensions(dataset) for path in values_along(dataset, name)}


def proposed_paths(dataset: xr.Dataset) -> dict[str, str]:
    """Map each path of an adaptive sample to the variable that has its value in each run."""
    arrays = [array for array in dataset.data_vars.values() if "proposed" in array.attrs]
    return dict(sorted((array.attrs["proposed"], str(array.name)) for array in arrays))


def proposed_values(point: xr.Dataset) -> dict[str, Any]:
    """Return the value of each of those paths at one point, if it has been proposed."""
    values = {}
    for path, name in proposed_paths(point).items():
        value = float(point[name].max())
        if not np.isnan(value):
            values[path] = int(value) if point[name].attrs["whole"] else value
    return values


def varied_paths(dataset: xr.Dataset) -> list[str]:
    """Return the paths that the experiment sweeps, samples or estimates."""
    experiment = experiment_of(dataset)
    estimated = experiment.get("estimate", {}).get("prior", {})
    return [*experiment.get("grid", {}), *swept_paths(dataset), *proposed_paths(dataset), *estimated]


def has_bad_run(status: Array) -> Array:
    """Tell whether a run diverged or failed, at each point. ``status`` has a last axis of repeats."""
    return np.asarray(np.isin(status, (Status.DIVERGED, Status.FAILED)).any(axis=-1))


def done(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable with NaN for every run that is not done."""
    return dataset[name].where(dataset["status"] == Status.DONE)


def setting_of_runs(dataset: xr.Dataset, path: str) -> Array:
    """Return a setting's value in each run, in the shape of ``status``."""
    status = dataset["status"]
    for array in (*dataset.coords.values(), *dataset.data_vars.values()):
        if path in (array.attrs.get("path"), array.attrs.get("proposed")):
            return array.broadcast_like(status).transpose(*status.dims).values
    return np.full(status.shape, lookup(experiment_of(dataset), path))


def setting_at(point: xr.Dataset, path: str) -> Any:
    """Return a setting's value at one point of a store, whether it is swept or not. It is None if it is not set."""
    for coordinate in point.coords.values():
        if coordinate.attrs.get("path") == path:
            return coordinate.item()
    return proposed_values(point).get(path, lookup(experiment_of(point), path))


def incomparable(dataset: xr.Dataset) -> dict[str, str]:
    """Return the grid's dimensions along which scores cannot be compared, each with the reason."""
    experiment = experiment_of(dataset) | {"score": dataset.attrs["score"]}
    reasons = {
        name: why_incomparable(experiment, path, dataset[name].values.tolist(), is_twin(dataset))
        for name, path in grid_paths(dataset).items()
    }
    return {name: reason for name, reason in reasons.items() if reason}


def incomparable_paths(dataset: xr.Dataset) -> dict[str, str]:
    return {dataset[name].attrs["path"]: reason for name, reason in incomparable(dataset).items()}


def point_indices(dataset: xr.Dataset) -> list[dict[str, int]]:
    """List the index of every point, for ``isel``."""
    dimensions = swept_dimensions(dataset)
    return [dict(zip(dimensions, index, strict=True)) for index in np.ndindex(dataset["status"].shape[:-1])]


def point_at(dataset: xr.Dataset, index: Mapping[str, int]) -> dict[str, Any]:
    """Return the value of each path at an index into some of the swept dimensions."""
    point: dict[str, Any] = {}
    for name, i in index.items():
        point |= {path: values[[i]].tolist()[0] for path, values in values_along(dataset, name).items()}
    return point


@dataclass(frozen=True)
class Best:
    """This is the best of a *group*: the points whose scores can be compared, which in most grids are all of them."""

    index: dict[str, int]  # by dimension, for ``isel``; it has every dimension, and the first of tied values
    point: dict[str, Any]  # by path, for the paths that have a best value; it may be empty
    edges: list[str]  # the paths along which it is the smallest or largest value
    where: dict[str, Any]  # by path: the values that all points of the group have
    unranked: dict[str, str]  # by path: why it has no best value
    losses: Array  # at all points: the mean score, signed so that lower is better; infinite where one cannot be best


def best_point(dataset: xr.Dataset, group: Mapping[str, int] | None = None) -> Best | None:
    """Find the point of a group with the best mean score, among those with no diverged or failed run.

    ``group`` has an index into each :func:`incomparable` dimension. The default is the group with the most cycles, and
    otherwise the first that has results.
    """
    dimensions = swept_dimensions(dataset)
    status = dataset["status"].values
    candidates = (status == Status.DONE).any(axis=-1) & ~has_bad_run(status)
    if not dimensions or not candidates.any():
        return None
    if group is None:
        group = _default_group(dataset, candidates)
    in_group = np.zeros_like(candidates)
    in_group[tuple(group.get(name, slice(None)) for name in dimensions)] = True
    candidates &= in_group
    if not candidates.any():
        return None
    losses = _losses(dataset, candidates)
    return _lowest_loss(dataset, losses, group) if np.isfinite(losses).any() else None


def _lowest_loss(dataset: xr.Dataset, losses: Array, group: Mapping[str, int]) -> Best:
    """Find the point with the lowest loss, and for each path whether that point's value really is the best one."""
    position = np.unravel_index(losses.argmin(), losses.shape)
    index = dict(zip(swept_dimensions(dataset), map(int, position), strict=True))

    unranked = incomparable_paths(dataset)
    point = {}
    edges = []
    for name in index:
        line = losses[tuple(slice(None) if other == name else i for other, i in index.items())]  # through the best
        for path, values in values_along(dataset, name).items():
            if path in unranked:
                continue
            tie = _tie(values, line, dataset.attrs["score"])
            if tie:
                unranked[path] = tie
                continue
            point[path] = values.tolist()[index[name]]
            is_on_edge = _crowds_at_an_end(values, line) if name == POINT else is_an_end(values, index[name])
            if is_on_edge:
                edges.append(path)
    return Best(index, point, edges, where=point_at(dataset, group), unranked=unranked, losses=losses)


def is_an_end(values: Array, index: int) -> bool:
    return values.dtype.kind in "if" and len(values) > 1 and values[index] in (values.min(), values.max())


def _crowds_at_an_end(values: Array, losses: Array) -> bool:
    """Tell whether most of a sample's best points lie at one end of a range, as the very best might by chance."""
    if np.isfinite(losses).sum() < _FEWEST_FOR_AN_EDGE:
        return False
    middle_of_best = np.median(values[np.argsort(losses)[:_BEST_FEW]])
    low, high = np.quantile(values, [_END, 1 - _END], method="nearest")
    return bool(low < high and not low < middle_of_best < high)


def _default_group(dataset: xr.Dataset, candidates: Array) -> dict[str, int]:
    """Find the group with the most cycles, and otherwise the first, among those with a point that may be the best."""
    dimensions = swept_dimensions(dataset)
    indices = np.argwhere(candidates)  # a row per point
    group = {}
    for name in incomparable(dataset):
        column = indices[:, dimensions.index(name)]
        if dataset[name].attrs["path"] == "cycles":
            group[name] = int(column[dataset[name].values[column].argmax()])
        else:
            group[name] = int(column.min())
        indices = indices[column == group[name]]
    return group


def _losses(dataset: xr.Dataset, candidates: Array) -> Array:
    """Return each candidate's mean score, signed so that lower is better, and infinity at the other points.

    Repeats differ more than neighbouring points do, so an unfinished store is judged on the repeats that all the
    candidates have.
    """
    score = dataset.attrs["score"]
    finished = dataset["status"].values == Status.DONE
    common_repeats = finished[candidates].all(axis=0)
    if common_repeats.any():
        finished = finished & common_repeats
    totals = np.where(finished, dataset[score].values, 0).sum(axis=-1)
    means = totals / np.maximum(finished.sum(axis=-1), 1)
    # A posterior has no filter scores if the run at its mean was lost, and forecasts that blew up have none.
    return np.where(candidates & ~np.isnan(means), loss_sign(score) * means, np.inf)


def _tie(values: Array, losses: Array, score: str) -> str | None:
    """Say which values along a line through the best point share its score, unless it stands alone."""
    is_tied = np.isclose(losses, losses.min(), rtol=_ROUNDING, atol=0)
    tied = list(dict.fromkeys(values[is_tied].tolist()))  # A sample may have a value at several points.
    if len(tied) == 1:
        return None
    if is_tied.all():
        return f"the scores are identical at all of its values, so it has no effect on {score}"
    named = [json.dumps(value, ensure_ascii=False) for value in tied[:_MOST_TIED]]
    if len(tied) > _MOST_TIED:
        named.append(f"{len(tied) - _MOST_TIED:,} more")
    return f"the values {', '.join(named[:-1])} and {named[-1]} share the best score"
