"""The score that ranks a grid, over two swept paths."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import cells
from nenkf_dask.views.figures.pairing import Overlays
from nenkf_dask.views.figures.placement import Placement, place
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.slices import (
    BAD_RUNS_LABEL,
    best_label,
    score_label,
    score_title,
    slice_caption,
    slice_of,
    useful_span,
)
from nenkf_dask.views.ranking import best_point, incomparable, loss_sign

_MOST_ON_A_SIDE = 50


def heat_map(result: Result, dimensions: tuple[str, str], overlays: Overlays) -> Chart:
    """The mean of the repeats in one plane, with the best point and other stores' estimates."""
    score = result.dataset.attrs["score"]
    x_dimension, y_dimension = dimensions
    x = place(result.dataset[x_dimension], _MOST_ON_A_SIDE, result.focus[x_dimension])
    y = place(result.dataset[y_dimension], _MOST_ON_A_SIDE, result.focus[y_dimension])
    indices = {x_dimension: x.indices, y_dimension: y.indices}
    scores = slice_of(result, score, indices)

    colouring = _colouring(result, dimensions, scores.mean)
    values = colouring.values

    layers = [cells(x.edges, y.edges, values, _tips(x, y, scores.mean))]
    if scores.has_bad_run.any():
        i, j = np.nonzero(scores.has_bad_run)
        layers.append(Layer("bad", {"x": x.positions[i], "y": y.positions[j]}, BAD_RUNS_LABEL))
    if not (x.is_categorical or y.is_categorical):
        layers += _estimates_and_truth(result, x.path, y.path, overlays)
    layers += _stars(result, dimensions, x, y)

    span = useful_span(values, score, share=0.75, reach=1.5)
    sentences = [colouring.explanation, *slice_caption(result, indices)]
    if ((values > max(span)) | (values < min(span))).any():
        sentences.append("The poorest points are beyond the colour bar.")
    estimates = [layer.data for layer in layers if layer.mark == "estimates"]
    return Chart(
        title=f"{score_title(score)} over {x.path} and {y.path}",
        x=_scale_with_room(x, [columns["x"] for columns in estimates]),
        y=_scale_with_room(y, [columns["y"] for columns in estimates]),
        layers=layers,
        caption=" ".join(sentences),
        colours=Scale(colouring.label, span=span),
    )


@dataclass(frozen=True)
class _Colouring:
    """What the colours of a heat map stand for."""

    values: Array  # (x, y)
    label: str  # of the colour bar
    explanation: str  # the first sentence of the caption


def _colouring(result: Result, dimensions: tuple[str, str], mean: Array) -> _Colouring:
    """The mean scores or, where they can be compared along only one axis, their differences along that axis."""
    score = result.dataset.attrs["score"]
    label = score_label(score)
    comparable = [name for name in dimensions if name not in incomparable(result.dataset)]
    if len(comparable) == 2:
        return _Colouring(mean, label, "Mean of the repeats; brighter is better.")
    if not comparable:
        return _Colouring(mean, label, "Mean of the repeats.")
    along = dimensions.index(comparable[0])
    across = result.paths[dimensions[1 - along]]
    return _Colouring(
        values=_from_best_of_line(mean, score, along),
        label=f"{label} minus the best",
        explanation=f"Mean of the repeats, minus the best at the same value of {across}; brighter is better.",
    )


def _stars(result: Result, dimensions: tuple[str, str], x: Placement, y: Placement) -> list[Layer]:
    """The layer that marks the best cells, if there are any."""
    x_dimension, y_dimension = dimensions
    best_cells = _best_cells(result, dimensions, {x_dimension: x.indices, y_dimension: y.indices})
    if not best_cells:
        return []
    positions = {
        "x": [x.position(cell[x_dimension]) for cell in best_cells],
        "y": [y.position(cell[y_dimension]) for cell in best_cells],
    }
    label = best_label(result)
    if not result.has_best(*dimensions):
        ranked_path = x.path if result.has_best(x_dimension) else y.path
        label += f" along {ranked_path}"
    return [Layer("best", positions, label)]


def _tips(x: Placement, y: Placement, means: Array) -> list[str]:
    tips = []
    for (x_name, y_name), mean in zip(itertools.product(x.names, y.names), means.ravel(), strict=True):
        value = "no result" if np.isnan(mean) else f"{mean:.5g}"
        tips.append(f"{x.path} = {x_name}, {y.path} = {y_name}: {value}")
    return tips


def _estimates_and_truth(result: Result, x_path: str, y_path: str, overlays: Overlays) -> list[Layer]:
    layers = []
    matching = [estimates for estimates in overlays.estimates if {x_path, y_path} <= set(estimates.values)]
    for series, estimates in enumerate(matching, 1):
        positions = {"x": estimates.values[x_path], "y": estimates.values[y_path]}
        layers.append(Layer("estimates", positions, f"estimates, {estimates.label}", series))
    true = result.true_values
    if {x_path, y_path} <= set(true):
        layers.append(Layer("true", {"x": [true[x_path]], "y": [true[y_path]]}, "true value"))
    return layers


def _scale_with_room(axis: Placement, estimates: list[Array]) -> Scale:
    """The axis from the first cell to the last. A linear one is widened to hold the estimates too."""
    low, high = axis.edges[[0, -1]]
    if axis.scale.kind != "log":
        for values in estimates:
            margin = 0.02 * (high - low)
            low = min(low, np.nanmin(values) - margin)
            high = max(high, np.nanmax(values) + margin)
    return replace(axis.scale, span=[float(low), float(high)])


def _from_best_of_line(mean: Array, score: str, axis: int) -> Array:
    """Each cell's difference from the best cell of its line along ``axis``."""
    better = np.fmin if loss_sign(score) > 0 else np.fmax  # Both ignore NaN.
    return mean - better.reduce(mean, axis=axis, keepdims=True)


def _best_cells(result: Result, dimensions: tuple[str, str], shown: dict[str, Array]) -> list[dict[str, int]]:
    """The cells to mark: the best point or, where only one axis is ranked, the best of each line along it."""
    if result.has_best(*dimensions):
        return [result.focus]
    ranked, across = dimensions if result.has_best(dimensions[0]) else dimensions[::-1]
    if not result.has_best(ranked):
        return []
    if across not in incomparable(result.dataset):
        # The values across have no best one because they tie, and a mark would single one of them out.
        return []
    fixed = {name: [i] for name, i in result.focus.items() if name not in dimensions}
    plane = result.dataset[["status", result.dataset.attrs["score"]]].isel(fixed).compute()
    marked = []
    for i in shown[across].tolist():
        best = best_point(plane.isel({across: [i]}))
        if best and result.paths[ranked] in best.point and best.index[ranked] in shown[ranked]:
            marked.append(best.index | {across: i})
    return marked
