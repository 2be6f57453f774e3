"""What ``[output]`` adds to a store: the analysis over time, and rank histograms."""

import json
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import band
from nenkf_dask.views.figures.result import Result

_MOST_VARIABLES = 2
_MOST_BLOCKS = 300
_MOST_BARS = 51
# A long run shows only this many of its last cycles, since thinning would alias a chaotic series.
_TWIN_CYCLES = 100
_OBSERVED_CYCLES = 500


def time_axis(run: xr.Dataset, shown: slice) -> tuple[Array, Scale]:
    """The dates of the shown cycles, or else their times, or else their numbers."""
    if "date" in run:
        milliseconds = run["date"].values[shown].astype("datetime64[ms]").astype(float)
        return milliseconds, Scale("date", "datetime")
    if "observations" in run:
        return run["time"].values[shown], Scale("time")
    return np.arange(shown.start, shown.stop), Scale("analysis cycle", whole=True)


def _states(run: xr.Dataset, caption: str) -> Iterator[Chart]:
    """The analysis of the first few variables, starting with those that a file measures."""
    cycles = int(run["analysis_mean"].isel(variable=0).count())  # A grid pads its shorter runs with NaN.
    most_cycles = _TWIN_CYCLES if "truth" in run else _OBSERVED_CYCLES
    shown = slice(max(0, cycles - most_cycles), cycles)
    x, scale = time_axis(run, shown)
    if len(x) < cycles:
        caption += f" The last {len(x)} of {cycles:,} cycles."
    table = json.loads(run.attrs["experiment"])["observations"]
    are_variables = "observations" in run and table.get("operator", "direct") == "direct" and "locations" not in table
    measured = run["observed_variable"].values.tolist() if are_variables else []
    variables = list(dict.fromkeys([*measured, *range(run.sizes["variable"])]))
    for variable in variables[:_MOST_VARIABLES]:
        part = run.isel(variable=variable, cycle=shown)
        label = f"variable {variable}"
        mean = part["analysis_mean"].values
        layers = [
            band(x, mean, 2 * part["analysis_spread"].values, "± 2 spreads"),
            Layer("line", {"x": x, "y": mean}, "analysis mean"),
        ]
        if "truth" in run:
            layers.append(Layer("true line", {"x": x, "y": part["truth"].values}, "truth"))
        if variable in measured:
            column = run["observations"].isel(time=shown, column=measured.index(variable))
            layers.append(Layer("dots", {"x": x, "y": column.values}, "observations", series=5))
            label = str(column["column"].values)
        yield Chart(f"Analysis of {label}", scale, Scale(label), layers, caption)


def _error_and_spread(run: xr.Dataset, caption: str) -> Chart:
    block = math.ceil(run.sizes["cycle"] / _MOST_BLOCKS)
    if block > 1:
        caption += f" Means over {block} cycles."
    curves = {}
    if "truth" in run:
        curves["analysis RMSE"] = run["analysis_mean"] - run["truth"]
    curves["analysis spread"] = run["analysis_spread"]
    layers = []
    for series, (label, values) in enumerate(curves.items()):
        root_mean_square = (values**2).mean("variable") ** 0.5
        means = root_mean_square.coarsen(cycle=block, boundary="trim").mean()  # type: ignore[attr-defined]
        layers.append(Layer("line", {"x": means["cycle"].values, "y": means.values}, label, series))
    title = "Error and spread over time" if "truth" in run else "Spread over time"
    return Chart(title, Scale("analysis cycle", whole=True), Scale("root mean square over variables"), layers, caption)


def _rank_histogram(point: xr.Dataset, members: int, where: str) -> Chart:
    counts = np.nansum(point["rank_histogram"].values, axis=0)[: members + 1]
    bars = np.array_split(np.arange(len(counts)), min(len(counts), _MOST_BARS))
    left = np.array([ranks[0] - 0.5 for ranks in bars])
    right = np.array([ranks[-1] + 0.5 for ranks in bars])
    top = np.array([counts[ranks].mean() for ranks in bars]) / (counts.mean() or 1.0)
    layers = [
        Layer("bars", {"left": left, "right": right, "bottom": np.zeros_like(top), "top": top}, "ranks", series=4),
        Layer("true y", {"y": [1.0]}, "a reliable ensemble"),
    ]
    verified = "observations in the forecast" if "observations" in point else "truth in the analysis"
    caption = f"Ranks of the {verified}, over all repeats. A U shape means too little spread, a dome too much.{where}"
    y = Scale("frequency relative to even", span=(0, 1.1 * max(float(top.max()), 1.0)))
    return Chart("Rank histogram", Scale("rank", whole=True), y, layers, caption)


def output_charts(result: Result) -> Iterator[Chart]:
    """The optional outputs at the best point."""
    point = result.dataset.isel(result.focus)
    repeats = np.flatnonzero(point["status"].values == Status.DONE)
    if not len(repeats):
        return
    where = f" At {result.point_text(result.focus)}." if result.focus else ""
    if "analysis_mean" in point:
        run = point.isel(repeat=repeats[0])
        caption = f"Repeat {repeats[0]}.{where}"
        yield from _states(run, caption)
        yield _error_and_spread(run, caption)
    if "rank_histogram" in point:
        members = point.sizes["rank"] - 1
        if "filter_members" in point.coords:  # The ranks are then padded to fit the grid's largest ensemble.
            members = int(point["filter_members"])
        yield _rank_histogram(point.isel(repeat=repeats), members, where)
