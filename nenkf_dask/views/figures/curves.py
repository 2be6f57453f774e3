"""A score against one swept path."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import band, whiskers
from nenkf_dask.views.figures.pairing import Overlays
from nenkf_dask.views.figures.placement import Placement, place
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.slices import (
    BAD_RUNS_LABEL,
    Slice,
    best_label,
    score_label,
    score_title,
    slice_caption,
    slice_of,
)
from nenkf_dask.views.ranking import declaration, over_repeats

_MOST_POINTS = 300
_FEWEST_FOR_A_BAND = 8  # Fewer intervals than this are drawn as error bars.


def score_curve(result: Result, dimension: str, score: str, overlays: Overlays) -> Chart:
    """The mean of the repeats along one dimension, with its interval, the best point and other stores' estimates."""
    path = result.paths[dimension]
    axis = place(result.dataset[dimension], _MOST_POINTS, result.focus[dimension])
    scores = slice_of(result, score, {dimension: axis.indices})
    is_focus = axis.indices == result.focus[dimension]
    sentences = slice_caption(result, {dimension: axis.indices})

    # A score varies far more between repeats than between neighbouring points of one repeat. So on a slice of a
    # larger grid, and in a search, the intervals are those of each repeat's difference from the best point.
    is_paired = result.has_best(dimension) and (len(result.swept) > 1 or "refine" in result.dataset.attrs)
    if is_paired:
        differences = scores.runs - scores.runs.isel({dimension: int(is_focus.argmax())}, drop=True)
        error = over_repeats(differences)["error"].values
        intervals = _intervals(axis, scores.mean, 2 * error, "± 2 paired standard errors")
    else:
        intervals = _intervals(axis, scores.mean, 2 * scores.error, "± 2 standard errors")
    layers = intervals + _means(axis, scores, path, score)

    if scores.has_bad_run.any():
        layers.append(_crosses(axis, scores, score))
    if (scores.has_bad_run & (scores.count == 0)).any():
        sentences.append("A cross off the curve is a point with no finished run.")
    if is_paired and intervals:
        sentences.append("Intervals are of the difference from the best point.")

    if not axis.is_categorical and score == result.dataset.attrs["score"]:
        layers += _truth_and_estimates(result, path, overlays)
    if any(layer.mark == "estimates" for layer in layers):
        sentences.append("Each estimate is one repeat's final value, at the score of its own run.")
    if result.has_best(dimension):
        layers.append(Layer("best", {"x": axis.positions[is_focus], "y": scores.mean[is_focus]}, best_label(result)))
    title = f"{score_title(score)} against {path}"
    group = f"{score_title(score)} along each swept path"
    return Chart(title, axis.scale, Scale(score_label(score)), layers, " ".join(sentences), group=group)


def _intervals(axis: Placement, mean: Array, half_width: Array, label: str) -> list[Layer]:
    known = np.isfinite(half_width).sum()
    if not known:
        return []
    if axis.is_categorical or known < _FEWEST_FOR_A_BAND:
        return [whiskers(axis.positions, mean - half_width, mean + half_width, label)]
    return [band(axis.positions, mean, half_width, label)]


def _means(axis: Placement, scores: Slice, path: str, score: str) -> list[Layer]:
    label = "mean of the repeats" if scores.count.max() > 1 else score_label(score)
    rows = zip(axis.names, scores.mean, scores.count, strict=True)
    tips = [f"{path} = {value}: {score} {mean:.5g} (repeats: {count})" for value, mean, count in rows]
    dots = Layer("dots", {"x": axis.positions, "y": scores.mean}, label, tips=tips)
    if axis.is_categorical:
        return [dots]
    return [Layer("line", {"x": axis.positions, "y": scores.mean}, label), dots]


def _crosses(axis: Placement, scores: Slice, score: str) -> Layer:
    """The points with a bad run. One with no score at all is drawn at the height of the worst."""
    if not scores.count.any():
        worst = 0.0
    elif declaration(score).better == "higher":
        worst = np.nanmin(scores.mean)
    else:
        worst = np.nanmax(scores.mean)
    heights = np.where(scores.count > 0, scores.mean, worst)
    return Layer("bad", {"x": axis.positions[scores.has_bad_run], "y": heights[scores.has_bad_run]}, BAD_RUNS_LABEL)


def _truth_and_estimates(result: Result, path: str, overlays: Overlays) -> list[Layer]:
    """An estimate is a dot at the score of its own run, or an upright line where that score is not comparable."""
    layers = []
    if path in result.true_values:
        layers.append(Layer("true x", {"x": [result.true_values[path]]}, "true value"))
    score = result.dataset.attrs["score"]
    matching = [estimates for estimates in overlays.estimates if path in estimates.values]
    for series, estimates in enumerate(matching, 1):
        label = f"estimates, {estimates.label}"
        is_other_sum = declaration(score).is_sum and estimates.scored_cycles != result.scored_cycles
        if len(result.swept) > 1 or estimates.score != score or is_other_sum:
            layers.append(Layer("x marks", {"x": estimates.values[path]}, label, series))
        else:
            layers.append(Layer("estimates", {"x": estimates.values[path], "y": estimates.scores}, label, series))
    return layers
