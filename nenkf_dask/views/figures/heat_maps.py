"""The score that ranks a grid, over two swept paths."""

import itertools
from dataclasses import replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.views.declared_scores import score_label, score_title
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import cells
from nenkf_dask.views.figures.placement import Placement, place
from nenkf_dask.views.figures.references import true_marks
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.slices import BAD_RUNS_LABEL, slice_caption, slice_of, useful_span
from nenkf_dask.views.ranking import best_point, incomparable

_MOST_ON_A_SIDE = 50


def heat_map(result: Result, dimensions: tuple[str, str]) -> Chart:
    """Draw the mean of the repeats in one plane, with the best point and other stores' estimates."""
    score = result.score
    x_dimension, y_dimension = dimensions
    x = place(result.dataset[x_dimension], _MOST_ON_A_SIDE, result.focus[x_dimension])
    y = place(result.dataset[y_dimension], _MOST_ON_A_SIDE, result.focus[y_dimension])
    indices = {x_dimension: x.indices, y_dimension: y.indices}
    scores = slice_of(result, score, indices)

    values = scores.mean
    label = score_label(score)
    comparable = [name not in incomparable(result.dataset) for name in dimensions]
    explanation = "Mean of the repeats; brighter is better." if all(comparable) else "Mean of the repeats."
    if sum(comparable) == 1:  # The colours then show differences along the axis whose scores can be compared.
        best_of = np.fmin if loss_sign(score) > 0 else np.fmax  # Both ignore NaN.
        values = values - best_of.reduce(values, axis=comparable.index(True), keepdims=True)
        label += " minus the best"
        across = y.path if comparable[0] else x.path
        explanation = f"Mean of the repeats, minus the best at the same value of {across}; brighter is better."

    layers = [cells(x.edges, y.edges, values, _tips(x, y, scores.mean))]
    if scores.has_bad_run.any():
        i, j = np.nonzero(scores.has_bad_run)
        layers.append(Layer("bad", {"x": x.positions[i], "y": y.positions[j]}, BAD_RUNS_LABEL))
    if not (x.is_categorical or y.is_categorical):
        for series, other in enumerate(result.others_estimating(x.path, y.path), 1):
            positions = {"x": other.values[x.path], "y": other.values[y.path]}
            layers.append(Layer("estimates", positions, other.label, series))
        layers += true_marks(result, x=x.path, y=y.path)
    layers += _stars(result, {x_dimension: x, y_dimension: y})

    span = useful_span(values, score, share=0.75, reach=1.5)
    sentences = [explanation, *slice_caption(result, indices)]
    if ((values > max(span)) | (values < min(span))).any():
        sentences.append("The poorest points are beyond the colour bar.")
    estimates = [layer.data for layer in layers if layer.mark == "estimates"]
    return Chart(
        title=f"{score_title(score)} over {x.path} and {y.path}",
        x=_scale_with_room(x, [columns["x"] for columns in estimates]),
        y=_scale_with_room(y, [columns["y"] for columns in estimates]),
        layers=layers,
        caption=" ".join(sentences),
        colours=Scale(label, span=span),
    )


def _tips(x: Placement, y: Placement, means: Array) -> list[str]:
    tips = []
    for (x_name, y_name), mean in zip(itertools.product(x.names, y.names), means.ravel(), strict=True):
        value = "no result" if np.isnan(mean) else f"{mean:.5g}"
        tips.append(f"{x.path} = {x_name}, {y.path} = {y_name}: {value}")
    return tips


def _scale_with_room(axis: Placement, estimates: list[Array]) -> Scale:
    """The axis runs from the first cell to the last. A linear one is widened to hold the estimates too."""
    low, high = axis.edges[[0, -1]]
    if axis.scale.kind != "log":
        for values in estimates:
            margin = 0.02 * (high - low)
            low = min(low, np.nanmin(values) - margin)
            high = max(high, np.nanmax(values) + margin)
    return replace(axis.scale, span=[float(low), float(high)])


def _stars(result: Result, axes: dict[str, Placement]) -> list[Layer]:
    """Mark the best point or, where only one axis is ranked, the best of each line along it."""
    first, second = axes
    ranked, across = (first, second) if result.has_best(first) else (second, first)
    label = result.best_label
    marked = []
    if result.has_best(first, second):
        marked = [result.focus]
    # If the values across have no best one because they tie, a mark would single one of them out.
    elif result.has_best(ranked) and across in incomparable(result.dataset):
        label += f" along {axes[ranked].path}"
        fixed = {name: [i] for name, i in result.focus.items() if name not in axes}
        plane = result.dataset[["status", result.score]].isel(fixed).compute()
        for i in axes[across].indices.tolist():
            best = best_point(plane.isel({across: [i]}))
            if best and axes[ranked].path in best.point and best.index[ranked] in axes[ranked].indices:
                marked.append(best.index | {across: i})
    x, y = ([axis.position(cell[name]) for cell in marked] for name, axis in axes.items())
    return [Layer("best", {"x": x, "y": y}, label)] if marked else []
