"""What ``[output]`` adds to a store: the analysis over time, and rank histograms."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import band, bars
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done, experiment_of

_MOST_VARIABLES = 2
_MOST_BLOCKS = 300
_MOST_BARS = 51
# A long run shows only this many of its last cycles, since thinning would alias a chaotic series.
_TWIN_CYCLES = 100
_OBSERVED_CYCLES = 500


def time_axis(run: xr.Dataset, shown: slice) -> tuple[Array, Scale]:
    """Return the dates of the shown cycles, or else their times, or else their numbers."""
    if "date" in run:
        milliseconds = run["date"].values[shown].astype("datetime64[ms]").astype(float)
        return milliseconds, Scale("date", "datetime")
    if "observations" in run:
        return run["time"].values[shown], Scale("time")
    return np.arange(shown.start, shown.stop), Scale("analysis cycle", whole=True)


def _states(run: xr.Dataset, caption: str) -> Iterator[Chart]:
    """Draw the analysis of the first few variables, starting with those that a file measures."""
    cycles = int(run["analysis_mean"].isel(variable=0).count())  # A grid pads its shorter runs with NaN.
    most_cycles = _TWIN_CYCLES if "truth" in run else _OBSERVED_CYCLES
    shown = slice(max(0, cycles - most_cycles), cycles)
    x, scale = time_axis(run, shown)
    if len(x) < cycles:
        caption += f" The last {len(x)} of {cycles:,} cycles."
    table = experiment_of(run)["observations"]
    are_variables = "observations" in run and table.get("operator", "direct") == "direct" and "locations" not in table
    measured = run["observed_variable"].values.tolist() if are_variables else []
    variables = list(dict.fromkeys([*measured, *range(run.sizes["variable"])]))
    for variable in variables[:_MOST_VARIABLES]:
        part = run.isel(variable=variable, cycle=shown)
        name = part["variable"].item()
        label = name if isinstance(name, str) else f"variable {name}"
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


def _rank_histogram(point: xr.Dataset, where: str) -> Chart:
    counts = np.nansum(done(point, "rank_histogram").values, axis=0)
    if "filter_members" in point.coords:  # The ranks are then padded to fit the grid's largest ensemble.
        counts = counts[: int(point["filter_members"]) + 1]
    groups = np.array_split(np.arange(len(counts)), min(len(counts), _MOST_BARS))
    left = np.array([ranks[0] - 0.5 for ranks in groups])
    right = np.array([ranks[-1] + 0.5 for ranks in groups])
    top = np.array([counts[ranks].mean() for ranks in groups]) / (counts.mean() or 1.0)
    layers = [bars(left, right, top, "ranks"), Layer("true y", {"y": [1.0]}, "a reliable ensemble")]
    verified = "observations in the forecast" if "observations" in point else "truth in the analysis"
    caption = f"Ranks of the {verified}, over all repeats. A U shape means too little spread, a dome too much.{where}"
    y = Scale("frequency relative to even", span=(0, 1.1 * max(float(top.max()), 1.0)))
    return Chart("Rank histogram", Scale("rank", whole=True), y, layers, caption)


def output_charts(result: Result) -> Iterator[Chart]:
    run = result.first_run_with("analysis_mean")
    if run is not None:
        caption = f"Repeat {run['repeat'].item()}.{result.fixed_text()}"
        yield from _states(run, caption)
        yield _error_and_spread(run, caption)
    if result.first_run_with("rank_histogram") is not None:
        yield _rank_histogram(result.point, result.fixed_text())
