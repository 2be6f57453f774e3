"""A score against one swept path."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.score_names import declaration
from nenkf_dask.views.declared_scores import score_label, score_title
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import band, whiskers
from nenkf_dask.views.figures.placement import Placement, place
from nenkf_dask.views.figures.references import true_marks
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.slices import BAD_RUNS_LABEL, Slice, slice_caption, slice_of
from nenkf_dask.views.statistics import moments

_MOST_POINTS = 300
_FEWEST_FOR_A_BAND = 8  # Fewer intervals than this are drawn as error bars.


def score_curve(result: Result, dimension: str, score: str) -> Chart:
    """Draw the mean of the repeats along one dimension, with its interval, the best point and any estimates."""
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
        error = moments(differences)["error"].values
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

    if not axis.is_categorical and score == result.score:
        layers += _truth_and_estimates(result, path)
    if any(layer.mark == "estimates" for layer in layers):
        sentences.append("Each estimate is one repeat's final value, at the score of its own run.")
    if result.has_best(dimension):
        layers.append(Layer("best", {"x": axis.positions[is_focus], "y": scores.mean[is_focus]}, result.best_label))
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
    """Mark the points with a bad run. One with no score at all is drawn at the height of the worst."""
    worst_of = np.nanmin if declaration(score).better == "higher" else np.nanmax
    worst = worst_of(scores.mean) if scores.count.any() else 0.0
    heights = np.where(scores.count > 0, scores.mean, worst)
    return Layer("bad", {"x": axis.positions[scores.has_bad_run], "y": heights[scores.has_bad_run]}, BAD_RUNS_LABEL)


def _truth_and_estimates(result: Result, path: str) -> list[Layer]:
    """An estimate is a dot at the score of its own run, or an upright line where that score is not comparable."""
    layers = true_marks(result, x=path)
    for series, estimates in enumerate(result.others_estimating(path), 1):
        x = estimates.values[path]
        is_other_sum = declaration(result.score).is_sum and estimates.scored_cycles != result.scored_cycles
        if len(result.swept) > 1 or estimates.score != result.score or is_other_sum:
            layers.append(Layer("x marks", {"x": x}, estimates.label, series))
        else:
            layers.append(Layer("estimates", {"x": x, "y": estimates.scores}, estimates.label, series))
    return layers
