"""What curves and heat maps share: a score along some of a grid's dimensions, through the point in focus."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done, has_bad_run
from nenkf_dask.views.statistics import moments

BAD_RUNS_LABEL = "diverged or failed runs"


@dataclass(frozen=True)
class Slice:
    """Each array of a slice's scores has an axis for each of its dimensions."""

    runs: xr.DataArray  # with a last axis of repeats, and NaN where a run is not done
    mean: Array
    error: Array  # the standard error of the mean
    count: Array  # of the repeats that are done
    has_bad_run: Array  # whether a run there diverged or failed


def slice_of(result: Result, score: str, indices: dict[str, Array]) -> Slice:
    """Take the score at these indices into some dimensions. The other dimensions are at the focus."""
    part = result.dataset[["status", score]].isel(result.focus | indices)
    runs = done(part, score)
    statistics = moments(runs)
    is_unscored = (part["status"] == Status.DONE) & runs.isnull()  # as where its forecasts blew up
    return Slice(
        runs=runs,
        mean=statistics["mean"].values,
        error=statistics["error"].values,
        count=statistics["count"].values,
        has_bad_run=has_bad_run(part["status"].values) | is_unscored.any("repeat").values,
    )


def slice_caption(result: Result, indices: dict[str, Array]) -> list[str]:
    """These sentences say where a slice lies, what it leaves out, and why it has no best value."""
    sentences = []
    fixed = {name: i for name, i in result.focus.items() if name not in indices}
    if fixed and result.has_best(*result.focus):
        sentences.append(f"Slice through the best point at {result.point_text(fixed)}.")
    elif fixed:
        sentences.append(f"Slice at {result.point_text(fixed)}.")

    shown = math.prod(map(len, indices.values()))
    points = math.prod(result.dataset.sizes[name] for name in indices)
    if shown < points:
        sentences.append(f"{shown:,} of its {points:,} points are shown.")

    for name in indices:
        path = result.paths[name]
        if result.best and path in result.best.unranked:
            sentences.append(f"No best value of {path}: {result.best.unranked[path]}.")
    return sentences


def useful_span(values: Array, score: str, share: float, reach: float) -> tuple[float, float]:
    """Find the ends of a scale for some scores, from the best to the worst.

    It stops short of a few very poor scores, which would otherwise crowd all the rest together. It is at most ``reach``
    times as long as the best ``share`` of them need.
    """
    sign = loss_sign(score)
    losses = sign * values[np.isfinite(values)]
    if not losses.size:
        return 0.0, 1.0
    best, typical, end = np.quantile(losses, [0, share, 1])
    if typical > best:
        end = min(end, best + reach * (typical - best))
    if end <= best:
        end = best + 1e-3
    return float(sign * best), float(sign * end)
