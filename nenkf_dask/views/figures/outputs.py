"""What ``[output]`` adds to a store: the analysis over time, and rank histograms."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.marks import band
from nenkf_dask.views.figures.pairing import Result

_MOST_VARIABLES, _MOST_BLOCKS, _MOST_BARS = 2, 300, 51
_TWIN_CYCLES, _OBSERVED_CYCLES = 100, 500  # the last ones are shown, since thinning would alias a chaotic series


def _states(run: xr.Dataset, where: str) -> Iterator[Chart]:
    cycles = int(run["analysis_mean"].isel(variable=0).count())  # a grid may pad it
    shown = slice(max(0, cycles - (_TWIN_CYCLES if "truth" in run else _OBSERVED_CYCLES)), cycles)
    x, scale, measured = np.arange(cycles)[shown], Scale("analysis cycle", whole=True), list[int]()
    if "observations" in run:
        x, scale, measured = run["time"].values[shown], Scale("time"), run["observed_variable"].values.tolist()
    if "date" in run:
        x, scale = run["date"].values[shown].astype("datetime64[ms]").astype(float), Scale("date", "datetime")
    caption = where + f" The last {len(x)} of {cycles:,} cycles." * (len(x) < cycles)
    for variable in list(dict.fromkeys([*measured, *range(run.sizes["variable"])]))[:_MOST_VARIABLES]:
        part, label = run.isel(variable=variable, cycle=shown), f"variable {variable}"
        mean = part["analysis_mean"].values
        layers = [band(x, mean, 2 * part["analysis_spread"].values, "± 2 spreads")]
        layers.append(Layer("line", {"x": x, "y": mean}, "analysis mean"))
        if "truth" in run:
            layers.append(Layer("true line", {"x": x, "y": part["truth"].values}, "truth"))
        if variable in measured:
            column = run["observations"].isel(time=shown, column=measured.index(variable))
            layers.append(Layer("dots", {"x": x, "y": column.values}, "observations", 5))
            label = str(column["column"].values)
        yield Chart(f"Analysis of {label}", scale, Scale(label), layers, caption)


def _error_and_spread(run: xr.Dataset, where: str) -> Chart:
    block = -(-run.sizes["cycle"] // _MOST_BLOCKS)
    series = {"analysis spread": run["analysis_spread"]}
    series |= {"analysis RMSE": run["analysis_mean"] - run["truth"]} if "truth" in run else {}
    layers = []
    for colour, (label, values) in enumerate(reversed(series.items())):
        means = ((values**2).mean("variable") ** 0.5).coarsen(cycle=block, boundary="trim").mean()  # type: ignore[attr-defined]
        layers.append(Layer("line", {"x": means["cycle"].values, "y": means.values}, label, colour))
    title = "Error and spread over time" if "truth" in run else "Spread over time"
    caption = where + f" Means over {block} cycles." * (block > 1)
    return Chart(title, Scale("analysis cycle", whole=True), Scale("root mean square over variables"), layers, caption)


def _rank_histogram(point: xr.Dataset, members: int, where: str) -> Chart:
    counts = np.nansum(point["rank_histogram"].values, axis=0)[: members + 1]
    groups = np.array_split(np.arange(len(counts)), min(len(counts), _MOST_BARS))
    left, right = np.array([(group[0] - 0.5, group[-1] + 0.5) for group in groups]).T
    top = np.array([counts[group].mean() for group in groups]) / (counts.mean() or 1.0)
    layers = [
        Layer("bars", {"left": left, "right": right, "bottom": 0 * top, "top": top}, "ranks", 4),
        Layer("true y", {"y": [1.0]}, "a reliable ensemble"),
    ]
    verified = "observations in the forecast" if "observations" in point else "truth in the analysis"
    caption = f"Ranks of the {verified}, over all repeats. A U shape means too little spread, a dome too much.{where}"
    y = Scale("frequency relative to even", span=(0, 1.1 * max(float(top.max()), 1.0)))
    return Chart("Rank histogram", Scale("rank", whole=True), y, layers, caption)


def output_charts(result: Result) -> Iterator[Chart]:
    """The optional outputs at the best point."""
    point = result.dataset.isel(result.focus)
    if not len(repeats := np.flatnonzero(point["status"].values == Status.DONE)):
        return
    where = f" At {result.point_text(result.focus)}." * bool(result.paths)
    if "analysis_mean" in point:
        run = point.isel(repeat=repeats[0])
        yield from _states(run, f"Repeat {repeats[0]}.{where}")
        yield _error_and_spread(run, f"Repeat {repeats[0]}.{where}")
    if "rank_histogram" in point:
        members = int(point["filter_members"]) if "filter_members" in point.coords else point.sizes["rank"] - 1
        yield _rank_histogram(point.isel(repeat=repeats), members, where)
