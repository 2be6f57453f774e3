"""An adaptive sample as the views see it: a search at each point of the grid, and the best points on new repeats.

A search has chosen its best point for its score, so that score is too good. The views therefore rank and describe only
the new repeats, which make an ordinary store: the grid alone, with each of its points at its own best settings.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.experiment.sweep.ranges import Span
from nenkf_dask.store.status import Status
from nenkf_dask.strategies.adaptive import losses_of
from nenkf_dask.views.ranking import done, experiment_of, grid_paths, point_at, proposed_paths, proposed_values
from nenkf_dask.views.statistics import json_number, statistics_of
from nenkf_dask.views.wording import point_text

_NEAR_AN_END = 0.01  # of a range


@dataclass(frozen=True)
class Search:
    """The search at one point of the grid."""

    index: dict[str, int]  # along the grid's dimensions
    runs: xr.Dataset  # its own repeats, as an ordinary sample; the points that are yet to come have NaN
    losses: Array  # (points,): infinite where a run is lost or has not ended
    at_best: xr.Dataset  # the new repeats at its best point, which are pending until they have all ended

    @property
    def best(self) -> int | None:
        return int(self.losses.argmin()) if np.isfinite(self.losses).any() else None


def searches_of(dataset: xr.Dataset) -> list[Search]:
    """Return the searches in the order of the grid. Any other kind of store has none."""
    if "adaptive" not in dataset.attrs:
        return []
    is_new = dataset["repeat"].values >= experiment_of(dataset)["repeats"]
    if is_new.all() or not is_new.any() or POINT not in dataset.dims:
        raise InputError("An adaptive sample is shown with all its points and repeats. Select only along its grid.")
    dataset = dataset.copy()
    dataset.attrs = {name: value for name, value in dataset.attrs.items() if name != "adaptive"}
    dimensions = list(grid_paths(dataset))
    positions = np.ndindex(*(dataset.sizes[name] for name in dimensions))
    return [_search(dataset, dict(zip(dimensions, position, strict=True)), is_new) for position in positions]


def _search(dataset: xr.Dataset, index: dict[str, int], is_new: Array) -> Search:
    score = dataset.attrs["score"]
    own = dataset.isel(index)
    coordinates = {
        name: (POINT, np.fmax.reduce(own[name].values, axis=-1), {"path": path})
        for path, name in proposed_paths(own).items()
    }
    runs = own.isel(repeat=~is_new).drop_vars(coordinates).assign_coords(coordinates)
    status = runs["status"].values
    losses = losses_of(runs[score].values, status == Status.DONE, loss_sign(score))
    at_best = own.isel({POINT: int(losses.argmin()), "repeat": is_new}).drop_vars(POINT)
    if (status == Status.PENDING).any() or (at_best["status"] == Status.PENDING).any():
        at_best["status"] = xr.full_like(at_best["status"], Status.PENDING)
    return Search(index, runs, losses, at_best)


def at_best_points(dataset: xr.Dataset, searches: Sequence[Search]) -> xr.Dataset:
    """Put the searches' new repeats together along the grid."""
    parts = [search.at_best for search in searches]
    of_runs = [name for name, array in parts[0].data_vars.items() if "repeat" in array.dims]
    for name in reversed(grid_paths(dataset)):
        length = dataset.sizes[name]
        rows = [parts[start : start + length] for start in range(0, len(parts), length)]
        parts = [xr.concat(row, name, of_runs, coords="minimal", compat="override", join="override") for row in rows]
    return parts[0]


def adaptive_summary(dataset: xr.Dataset, searches: Sequence[Search]) -> dict[str, Any]:
    """Make the summary's ``adaptive``, which has a row for each search."""
    score = dataset.attrs["score"]
    rows = []
    for search in searches:
        point = {} if search.best is None else proposed_values(search.at_best)
        row = {
            "where": point_at(dataset, search.index),
            "point": point,
            "edges": [path for path, value in point.items() if _is_at_an_end(dataset, path, value)],
            "score": statistics_of(done(search.at_best, score)),
            "lost": int((search.at_best["status"] != Status.PENDING).sum() - done(search.at_best, score).count()),
            "flattered": json_number(loss_sign(score) * search.losses.min()),
        }
        rows.append(row | ({} if point else {"lost": 0}))
    has_new_repeats = any(row["point"] for row in rows) or (dataset["status"] == Status.PENDING).any()
    return {
        "points": dataset.sizes[POINT],
        "batch": json.loads(dataset.attrs["adaptive"])["batch"],
        "new_repeats": searches[0].at_best.sizes["repeat"] if has_new_repeats else 0,
        "rows": rows,
    }


def _is_at_an_end(dataset: xr.Dataset, path: str, value: float) -> bool:
    entry = experiment_of(dataset)["sample"]["range"][path]
    span = Span(entry["lower"], entry["upper"], entry.get("log", False), is_whole=False)
    return not _NEAR_AN_END < span.fractions_of(np.array(value)) < 1 - _NEAR_AN_END


def adaptive_warnings(summary: dict[str, Any]) -> Iterator[str]:
    rows = summary["adaptive"]["rows"]
    if summary["runs"]["pending"]:
        return
    for row in rows:
        at = f" at {point_text(row['where'])}" if row["where"] else ""
        if not row["point"]:
            yield (
                f"The search{at} has no best point, since every point has a run that diverged, failed or lacks the "
                "score. Move or narrow the ranges toward settings that work."
            )
        elif row["lost"]:
            yield (
                f"The best point{at} was lost in {row['lost']} of its new repeats, so it is not safe, and its scores "
                "are too good. Search with more repeats or more cycles."
            )
    edges = list(dict.fromkeys(path for row in rows for path in row["edges"]))
    if edges:
        yield f"The best point lies at an end of the range of {', '.join(edges)}. Better ones may lie beyond it."
    if summary["observations"] == "file":
        yield (
            "All repeats see the same observations, so the new ones guard only against lucky random draws. The best "
            "point can still fit those observations well by chance."
        )
