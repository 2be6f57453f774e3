"""A store's answer as plain data, which ``nenkf show --json`` prints and the other views put into words."""

import json
import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views import ranking
from nenkf_dask.views.adaptive import Search, adaptive_summary, at_best_points, searches_of
from nenkf_dask.views.best_over import best_over_summary, tuned_dimensions
from nenkf_dask.views.calibration import calibration_warnings
from nenkf_dask.views.declared_scores import ranked, shown_scores
from nenkf_dask.views.estimate_warnings import estimate_warnings
from nenkf_dask.views.estimates import estimates_at
from nenkf_dask.views.failed_runs import failures_summary
from nenkf_dask.views.gap import search_summary
from nenkf_dask.views.importance import shares
from nenkf_dask.views.particles import particle_warnings, unfair_comparison_warnings
from nenkf_dask.views.prediction import is_prediction, prediction_summary
from nenkf_dask.views.ranking import Best, done, point_at
from nenkf_dask.views.recommendation import noise_advice
from nenkf_dask.views.rivals import as_good_as
from nenkf_dask.views.so_far import estimate_so_far
from nenkf_dask.views.statistics import statistics_of
from nenkf_dask.views.summary_warnings import summary_warnings

_MOST_POINTS = 50  # A grid with more points than this lists the estimates of its best point alone.
_MOST_GROUPS = 50  # The best points of at most this many groups are listed.


def _scores(point: xr.Dataset) -> dict[str, Any]:
    scores = {name: statistics_of(done(point, name)) for name in shown_scores(point)}
    return {name: statistics for name, statistics in scores.items() if statistics["repeats"]}


def _listed_points(dataset: xr.Dataset, best: Best | None) -> list[dict[str, int]]:
    """Find the points whose estimates are listed: all those of a small grid, or the best of a large one."""
    if "estimate" not in dataset:
        return []
    if math.prod(dataset["status"].shape[:-1]) <= _MOST_POINTS:
        return ranking.point_indices(dataset)
    return [best.index] if best else []


def _best(best: Best | None) -> dict[str, Any] | None:
    if best is None or not best.point:
        return None
    return {"point": best.point, "edges": best.edges} | ({"where": best.where} if best.where else {})


def _groups(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """Find the best point of each group, where a grid falls into groups whose scores cannot be compared."""
    dimensions = list(ranking.incomparable(dataset))
    if not dimensions:
        return []
    score = dataset.attrs["score"]
    runs = dataset[["status", score]].compute()
    shape = tuple(runs.sizes[name] for name in dimensions)
    groups = []
    for indices in islice(np.ndindex(shape), _MOST_GROUPS):
        group = dict(zip(dimensions, indices, strict=True))
        best = ranking.best_point(runs, group)
        if best:
            statistics = statistics_of(done(runs.isel(best.index), score))
            groups.append({"where": best.where, "point": best.point, "edges": best.edges, "score": statistics})
    return groups


def _with_searches(
    summary: dict[str, Any], whole: xr.Dataset, searches: list[Search], best: Best | None
) -> dict[str, Any]:
    """Return the keys that an adaptive sample adds or changes. The best point gets the values of its search."""
    adaptive = adaptive_summary(whole, searches)
    runs = summary["runs"] | {"skipped": 0}  # The other points were never meant to have new repeats.
    changes = {"adaptive": adaptive, "repeats": searches[0].runs.sizes["repeat"], "runs": runs}
    for search, row in zip(searches, adaptive["rows"], strict=True):
        if row["point"] and search.index == (best.index if best else {}):
            of_grid = summary["best"] or {"point": {}, "edges": []}
            point = of_grid["point"] | row["point"]
            changes["best"] = of_grid | {"point": point, "edges": of_grid["edges"] + row["edges"]}
    return changes


def summarize(dataset: xr.Dataset, best_over: Sequence[str] = (), is_running: bool = False) -> dict[str, Any]:
    """Count the runs, and find the best point, estimates and warnings. ``docs/reference/summary.md`` has the keys.

    ``best_over`` are paths to tune at each of the other points. ``is_running`` says that the store is being written.
    """
    if best_over:
        tuned_dimensions(dataset, best_over)  # It refuses what cannot be tuned.
    if is_prediction(dataset):
        return prediction_summary(dataset, is_running)
    if dataset.attrs.get("kind") == "offline":
        fit = {str(name): array.values.tolist() for name, array in sorted(dataset.data_vars.items())}
        return {"kind": "offline", **json.loads(dataset.attrs["fit"]), **fit, "warnings": []}
    whole = ranked(dataset)
    searches = searches_of(whole)
    dataset = at_best_points(whole, searches) if searches else whole
    status = dataset["status"].values
    best = ranking.best_point(dataset)
    # The point whose scores are shown. A grid with no best point has none.
    point = None
    if best:
        point = dataset.isel(best.index)
    elif status.ndim == 1:
        point = dataset
    listed = _listed_points(dataset, best)
    summary: dict[str, Any] = {
        "failures": failures_summary(whole),
        "runs": {code.name.lower(): int((whole["status"].values == code).sum()) for code in Status},
        "repeats": status.shape[-1],
        "grid": {path: dataset.sizes[name] for name, path in ranking.grid_paths(dataset).items()},
        "score": dataset.attrs["score"],
        "observations": "twin" if ranking.is_twin(dataset) else "file",
        "best": _best(best),
        "as_good": as_good_as(dataset, best) if best and best.point else None,
        "unranked": best.unranked if best else ranking.incomparable_paths(dataset),
        "groups": _groups(dataset),
        "scores_at": point_at(dataset, best.index) if best else {},
        "scores": {} if point is None else _scores(point),
        "estimates": [{"point": point_at(dataset, index), **estimates_at(dataset.isel(index))} for index in listed],
    }
    if POINT in dataset.dims:
        sampled = list(ranking.values_along(dataset, POINT))
        summary["sample"] = {"points": dataset.sizes[POINT], "paths": sampled, "shares": shares(dataset, best)}
    if searches:
        summary |= _with_searches(summary, whole, searches, best)
    if best_over:
        summary["best_over"] = best_over_summary(dataset, best_over)
    if "estimate" in dataset and not (status == Status.DONE).any():
        summary["so_far"] = estimate_so_far(dataset)
    if "refine" in dataset.attrs:
        summary["refine"] = search_summary(dataset, best)
    warnings = summary_warnings(whole, summary, is_running)
    if listed:
        warnings += estimate_warnings(dataset, summary["estimates"])
    if point is not None and not best_over:  # With best_over, that point is not shown.
        warnings += [*particle_warnings(point), *calibration_warnings(point)]
    warnings += unfair_comparison_warnings(dataset)
    advice = noise_advice(ranking.experiment_of(dataset), ranking.varied_paths(dataset))
    return summary | {"warnings": warnings, "advice": advice}
