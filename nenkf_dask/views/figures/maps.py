"""Fields over the model's space: estimated maps of a parameter, and the last analysis."""

import math
from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.fields import field_count, field_labels
from nenkf_dask.experiment.document.paths import split_index
from nenkf_dask.views.estimates import without_runaways
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.layers import band, cells
from nenkf_dask.views.figures.result import Result

_MOST_CELLS = 70  # along each axis of a map
_MOST_POINTS = 3000
_MOST_FIELDS = 3
_FEWEST_VALUES = 10  # A shorter list is shown well enough by its box plots.


def map_charts(result: Result) -> Iterator[Chart]:
    """Draw a map of each setting that was estimated for every variable or cell, with its spread and its truth."""
    if not result.parameters:
        return
    point = result.point
    repeats = int(without_runaways(point, "estimate").isel(parameter=0).count())
    if repeats == 0:
        return
    means = without_runaways(point, "estimate").mean("repeat").values
    spreads = without_runaways(point, "estimate_std").mean("repeat").values
    truths = np.array([result.true_values.get(path, np.nan) for path in result.parameters])
    caption = (f"The mean of {repeats} repeats." if repeats > 1 else "") + result.focus_text
    settings = np.array([split_index(path)[0] for path in result.parameters])
    for setting in dict.fromkeys(settings.tolist()):
        own = settings == setting
        if own.sum() >= _FEWEST_VALUES and own.sum() in (_cells(result), result.experiment["model"]["size"]):
            yield from _comparison(result, setting, "Estimated", means[own], spreads[own], truths[own], caption)


def analysis_maps(result: Result) -> Iterator[Chart]:
    """Draw the last analysis of the first finished repeat, if the experiment has a ``[space]`` and a trajectory."""
    run = result.first_run_with("analysis_mean")
    if run is None or "space" not in result.experiment:
        return
    cycle = int(run["analysis_mean"].isel(variable=0).count()) - 1  # A grid pads its shorter runs with NaN.
    if cycle < 0:
        return
    last = run.isel(cycle=cycle)
    mean = last["analysis_mean"].values
    truth = last["truth"].values if "truth" in last else np.full_like(mean, np.nan)
    caption = f"The last cycle of repeat {run['repeat'].item()}.{result.focus_text}"
    yield from _comparison(result, "state", "Analysed", mean, last["analysis_spread"].values, truth, caption)


def _cells(result: Result) -> int:
    return result.experiment["model"]["size"] // field_count(result.experiment)


def _axes(result: Result) -> int:
    if "location" in result.dataset:
        return result.dataset.sizes["axis"]
    return len(result.experiment.get("space", {}).get("shape", [0]))


def _comparison(
    result: Result, name: str, verb: str, means: Array, spreads: Array, truths: Array, caption: str
) -> Iterator[Chart]:
    by_field = [values.reshape(-1, _cells(result)) for values in (means, spreads, truths)]
    for number, (mean, spread, truth) in enumerate(zip(*(values[:_MOST_FIELDS] for values in by_field), strict=True)):
        label = name if len(by_field[0]) == 1 else f"{name}, field {field_labels(result.experiment)[number]}"
        if _axes(result) == 1:
            yield _curve(result, f"{verb} {label} in space", label, mean, spread, truth, caption)
            continue
        colours = _colours(label, np.concatenate([mean, truth]))
        yield _map(result, f"{verb} {label}", mean, colours, caption)
        if np.isfinite(truth).all():
            yield _map(result, f"True {label}", truth, colours, "It has the same colours.")
        yield _map(result, f"Spread of the {verb.lower()} {label}", spread, _colours("spread", spread), caption)


def _colours(label: str, values: Array) -> Scale:
    """The largest value is the brightest."""
    high = float(np.nanmax(values))
    low = float(np.nanmin(values))
    return Scale(label, span=(high, low) if high > low else (high + 1, low - 1))


def _curve(result: Result, title: str, label: str, mean: Array, spread: Array, truth: Array, caption: str) -> Chart:
    if "location" in result.dataset:
        x = result.dataset["location"].values[:, 0]
    else:
        x = np.arange(len(mean)) * np.ravel(result.experiment.get("space", {}).get("spacing", 1.0))[0]
    shown = np.argsort(x)[thinned(len(x), _MOST_POINTS)]
    layers = [
        band(x[shown], mean[shown], 2 * spread[shown], "± 2 spreads"),
        Layer("line", {"x": x[shown], "y": mean[shown]}, "mean"),
    ]
    if np.isfinite(truth).all():
        layers.append(Layer("true line", {"x": x[shown], "y": truth[shown]}, "truth"))
    return Chart(title, Scale("position"), Scale(label), layers, caption)


def _map(result: Result, title: str, values: Array, colours: Scale, caption: str) -> Chart:
    """``values`` is (cells,)."""
    if "location" in result.dataset:
        return _scattered_map(result, title, values, colours, caption)
    space = result.experiment["space"]
    values = values.reshape(space["shape"])
    if values.ndim == 3:
        caption += f" Layer {len(values) // 2} along axis 0."
        values = values[len(values) // 2]
    strides = [math.ceil(length / _MOST_CELLS) for length in values.shape]
    if max(strides) > 1:
        caption += f" One cell in {math.prod(strides)} is shown."
    values = values[:: strides[0], :: strides[1]]
    spacing = np.broadcast_to(space.get("spacing", 1.0), len(space["shape"]))[-2:]
    y, x = (
        (stride * np.arange(length + 1) - 0.5) * step
        for length, stride, step in zip(values.shape, strides, spacing, strict=True)
    )
    tips = [f"{value:.4g}" for value in values.T.ravel()]
    last_axis = len(space["shape"]) - 1
    scales = [Scale(f"axis {last_axis - i}", span=edges[[0, -1]].tolist()) for i, edges in enumerate((x, y))]
    return Chart(title, scales[0], scales[1], [cells(x, y, values.T, tips)], caption, colours)


def _scattered_map(result: Result, title: str, values: Array, colours: Scale, caption: str) -> Chart:
    shown = thinned(len(values), _MOST_POINTS)
    x, y = result.dataset["location"].values[shown, :2].T
    names = ("longitude", "latitude") if result.experiment["space"].get("sphere") else ("axis 0", "axis 1")
    values = values[shown]
    dots = Layer("coloured dots", {"x": x, "y": y, "value": values}, tips=[f"{value:.4g}" for value in values])
    return Chart(title, Scale(names[0]), Scale(names[1]), [dots], caption, colours)
