"""Compare points each at its own best tuning, such as filters at their best inflation, by ensemble size.

The best of many noisy scores is better than that tuning deserves. So each repeat is held out in turn: the tuning is
chosen on the other repeats, and scored on the one that had no say in the choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import done, incomparable, is_an_end, point_at, swept_dimensions, swept_paths
from nenkf_dask.views.statistics import json_number, statistics_of


@dataclass(frozen=True)
class Tuned:
    index: dict[str, int]  # along the remaining dimensions
    tuning: dict[str, int]  # along the tuned ones: the best on all repeats, or empty if every tuning has a bad run
    held_out: dict[str, Any]  # the statistics of each repeat's score at the tuning that the others chose
    lost: int  # held-out repeats that diverged or failed, or for which the others had no tuning without such a run
    flattered: float  # the mean score of ``tuning`` on the repeats that chose it


def parse_paths(paths: str | Sequence[str] | None) -> list[str]:
    if paths is None:
        return []
    pieces = paths.split(",") if isinstance(paths, str) else paths
    found = list(dict.fromkeys(str(piece).strip() for piece in pieces if str(piece).strip()))
    if not found:
        raise InputError("--best-over is empty. Name the paths to tune, such as filter.inflation,filter.localization.")
    return found


def tuned_dimensions(dataset: xr.Dataset, paths: Sequence[str]) -> list[str]:
    """Return the dimensions of these paths, in the store's order. Refuse paths that cannot be tuned."""
    if "adaptive" in dataset.attrs:
        raise InputError(
            "--best-over: an adaptive sample already shows each point of its grid at its best. Leave it out."
        )
    dimension_of = swept_paths(dataset)
    for path in paths:
        if path not in dimension_of:
            advice = suggest(path, dimension_of) if dimension_of else "It has no [grid] and no [sample]."
            raise InputError(f"--best-over: the store does not sweep {path}. {advice}")
        reason = incomparable(dataset).get(dimension_of[path])
        if reason:
            raise InputError(f"--best-over: {path} has no best value, since {reason}. Leave it out.")
    dimensions = [name for name in swept_dimensions(dataset) if name in map(dimension_of.get, paths)]
    left_out = [path for path, name in dimension_of.items() if name in dimensions and path not in paths]
    if left_out:
        raise InputError(f"--best-over: the paths of a sample vary together, so add {','.join(left_out)}.")
    if dataset.sizes["repeat"] < 2:
        raise InputError(
            "--best-over needs two repeats or more, to choose on some and score on the others. Run the experiment "
            "again with --set repeats=4, --reuse and this store, and another --out."
        )
    return dimensions


def tune(dataset: xr.Dataset, dimensions: list[str]) -> list[Tuned]:
    """Tune every remaining point at which at least two repeats have ended for all tunings."""
    score = dataset.attrs["score"]
    sign = loss_sign(score)
    remaining = [name for name in swept_dimensions(dataset) if name not in dimensions]
    order = (*remaining, *dimensions, "repeat")
    all_status = dataset["status"].transpose(*order).values
    all_losses = (sign * done(dataset, score)).fillna(np.inf).transpose(*order).values
    tunings_shape = all_status.shape[len(remaining) : -1]
    repeats = dataset.sizes["repeat"]

    found = []
    for position in np.ndindex(all_status.shape[: len(remaining)]):
        has_ended = (all_status[position].reshape(-1, repeats) != Status.PENDING).all(axis=0)
        losses = all_losses[position].reshape(-1, repeats)[:, has_ended]  # (tunings, repeats)
        if has_ended.sum() < 2:
            continue
        held_out = held_out_losses(losses)
        means = losses.mean(axis=1)
        tuning = {}
        if np.isfinite(means.min()):
            tuning = dict(zip(dimensions, map(int, np.unravel_index(means.argmin(), tunings_shape)), strict=True))
        tuned = Tuned(
            index=dict(zip(remaining, position, strict=True)),
            tuning=tuning,
            held_out=statistics_of(xr.DataArray(sign * held_out, dims="repeat").where(np.isfinite(held_out))),
            lost=int(np.isinf(held_out).sum()),
            flattered=sign * means.min(),
        )
        found.append(tuned)
    return found


def held_out_losses(losses: Array) -> Array:
    """Return each repeat's loss at the tuning that is best on the others. ``losses`` is (tunings, repeats).

    A run that diverged or failed has an infinite loss.
    """
    held_out = np.full(losses.shape[1], np.inf)
    for repeat in range(losses.shape[1]):
        on_others = np.delete(losses, repeat, axis=1).mean(axis=1)
        if np.isfinite(on_others.min()):
            held_out[repeat] = losses[on_others.argmin(), repeat]
    return held_out


def best_over_summary(dataset: xr.Dataset, paths: Sequence[str]) -> dict[str, Any]:
    rows = []
    for tuned in tune(dataset, tuned_dimensions(dataset, paths)):
        on_grid = {name: i for name, i in tuned.tuning.items() if name != POINT}
        row = {
            "where": point_at(dataset, tuned.index),
            "point": point_at(dataset, tuned.tuning),
            "edges": [dataset[name].attrs["path"] for name, i in on_grid.items() if _could_go_on(dataset[name], i)],
            "score": tuned.held_out,
            "lost": tuned.lost,
            "flattered": json_number(tuned.flattered),
        }
        rows.append(row)
    return {"paths": list(paths), "rows": rows}


def _could_go_on(coordinate: xr.DataArray, index: int) -> bool:
    """Tell whether a value is at an end of its grid. Nothing lies beyond an infinite half-width."""
    return is_an_end(coordinate.values, index) and bool(np.isfinite(coordinate.values[index]))
