"""The comparison of ``--best-over``: a curve for each filter, with every point of it at its own best tuning."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from nenkf_dask.experiment.document.score_names import declaration
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.views.best_over import Tuned, tune, tuned_dimensions
from nenkf_dask.views.declared_scores import score_label, score_title
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import whiskers
from nenkf_dask.views.figures.placement import Placement, place
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.slices import BAD_RUNS_LABEL
from nenkf_dask.views.figures.styles import SERIES_COLOURS
from nenkf_dask.views.ranking import swept_dimensions

_MOST_POINTS = 100
_MOST_CHARTS = 6
_WIDE = 5.0  # Errors that span more than this factor get a logarithmic axis.


def tuned_charts(result: Result) -> Iterator[Chart]:
    """The curves run along the ensemble size or, if that is not swept, along the longest of the remaining paths."""
    if not result.best_over:
        return
    dataset = result.dataset
    tuned = tuned_dimensions(dataset, result.best_over)
    remaining = [name for name in swept_dimensions(dataset) if name not in tuned and dataset.sizes[name] > 1]
    if not remaining or POINT in remaining:
        return
    along = "filter_members" if "filter_members" in remaining else max(remaining, key=dataset.sizes.__getitem__)
    curves: dict[str, list[Tuned]] = {}
    for row in tune(dataset, tuned):
        label = result.point_text({name: i for name, i in row.index.items() if name in remaining and name != along})
        curves.setdefault(label, []).append(row)
    axis = place(dataset[along], _MOST_POINTS, 0)
    for first in range(0, len(curves), len(SERIES_COLOURS))[:_MOST_CHARTS]:
        yield _chart(result, along, axis, dict(islice(curves.items(), first, first + len(SERIES_COLOURS))))


def _chart(result: Result, along: str, axis: Placement, curves: dict[str, list[Tuned]]) -> Chart:
    score = result.score
    layers = []
    for series, (label, rows) in enumerate(curves.items()):
        layers += _curve(result, along, axis, rows, label or "mean of the repeats", series)
    means = np.concatenate([layer.data["y"] for layer in layers if layer.mark == "estimates"])
    is_wide = np.isfinite(means).any() and np.nanmax(means) > _WIDE * np.nanmin(means)
    y = Scale(score_label(score), "log" if is_wide and declaration(score).is_relative else "linear")
    caption = (
        f"Each point is at its own best {' and '.join(result.best_over)}. Each repeat is scored at the tuning that the "
        "other repeats chose, and the bars are ± 1 standard error."
    )
    return Chart(f"{score_title(score)} at the best tuning, against {axis.path}", axis.scale, y, layers, caption)


def _curve(result: Result, along: str, axis: Placement, rows: list[Tuned], label: str, series: int) -> list[Layer]:
    means, errors = np.full((2, len(axis.indices)), np.nan)
    has_lost = np.zeros(len(axis.indices), bool)
    tips = [""] * len(axis.indices)
    for row in rows:
        if row.index[along] not in axis.indices or not row.held_out["repeats"]:
            continue
        i = int(np.argmax(axis.indices == row.index[along]))
        means[i] = row.held_out["mean"]
        errors[i] = row.held_out["error"] if row.held_out["repeats"] > 1 else np.nan
        has_lost[i] = row.lost > 0
        tips[i] = f"{result.point_text(row.index)}: {means[i]:.4g} at {result.point_text(row.tuning)}"
    x = axis.positions
    layers = [whiskers(x, means - errors, means + errors, series=series)]
    if not axis.is_categorical:
        layers.append(Layer("line", {"x": x, "y": means}, label, series))
    layers.append(Layer("estimates", {"x": x, "y": means}, label, series, tips))
    if has_lost.any():
        layers.append(Layer("bad", {"x": x[has_lost], "y": means[has_lost]}, BAD_RUNS_LABEL))
    return layers
