"""A prediction's fan charts: its quantiles over time, with the observations and any truth on them."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import band_between
from nenkf_dask.views.prediction import done_repeats, observations_of
from nenkf_dask.views.prediction_text import scenario_text
from nenkf_dask.views.ranking import experiment_of

_MOST_PANELS = 4  # of the observations, and of the state
_MOST_PATHS = 5
# Of a longer record only the end is shown, since thinning would alias a chaotic series.
_TWIN_TIMES = 100
_OBSERVED_TIMES = 1000
_FORECAST_TIMES = 1000


def fan_charts(dataset: xr.Dataset) -> Iterator[Chart]:
    done = done_repeats(dataset)
    if not done.sizes["repeat"]:
        return
    run = done.isel(repeat=0)
    observed_times = int((~run["is_forecast"]).sum())
    first = max(0, observed_times - (_TWIN_TIMES if "truth" in run else _OBSERVED_TIMES))
    run = run.isel(time=slice(first, observed_times + _FORECAST_TIMES))
    caption = f"Repeat {run['repeat'].item()}." if dataset.sizes["repeat"] > 1 else ""
    if run.sizes["time"] < dataset.sizes["time"]:
        caption += f" Of the {dataset.sizes['time']:,} times, {run.sizes['time']:,} are shown."
    if scenario := scenario_text(json.loads(dataset.attrs["prediction"])):
        caption += f" The forecast is a scenario, with {scenario}."
    yield from _of_observations(run, caption + _left_out(run, "column", "columns"))
    yield from _of_states(run, caption + _left_out(run, "variable", "variables"))


def _left_out(run: xr.Dataset, dimension: str, plural: str) -> str:
    count = run.sizes[dimension]
    return f" The store has {count:,} {plural}, of which {_MOST_PANELS} are shown." if count > _MOST_PANELS else ""


def _of_observations(run: xr.Dataset, caption: str) -> Iterator[Chart]:
    x, scale = _time_axis(run)
    caption = f"The bands are those of a new observation, with its error. {caption}"
    for column in range(min(run.sizes["column"], _MOST_PANELS)):
        part = run.isel(column=column)
        label = part["column"].item()
        if part["observed_mean"].notnull().any():
            layers = [*_fan(x, part["observed_quantile"], part), *_dots(x, part)]
            yield Chart(f"Observations of {label}", scale, Scale(label), layers, caption, group="Observations")


def _of_states(run: xr.Dataset, caption: str) -> Iterator[Chart]:
    """Draw the first few variables, starting with those that a column measures directly."""
    x, scale = _time_axis(run)
    caption = f"The bands are those of the state itself, and need not hold the observations. {caption}"
    table = experiment_of(run)["observations"]
    is_direct = table.get("operator", "direct") == "direct" and "locations" not in table
    is_direct = is_direct and ":" not in table.get("distribution", "")  # A user's density may have any units.
    measured = run["observed_variable"].values.tolist() if is_direct else []
    for variable in list(dict.fromkeys([*measured, *range(run.sizes["variable"])]))[:_MOST_PANELS]:
        part = run.isel(variable=variable)
        name = part["variable"].item()
        label = name if isinstance(name, str) else f"variable {name}"
        layers = _fan(x, part["state_quantile"], part)
        if "paths" in run:
            paths = list(part["paths"].values[:_MOST_PATHS])
            layers.append(Layer("lines", {"xs": [x] * len(paths), "ys": paths}, "some paths", series=3))
        if "truth" in run:
            layers.append(Layer("true line", {"x": x, "y": part["truth"].values}, "truth"))
        if variable in measured:
            layers += _dots(x, part.isel(column=measured.index(variable)))
        yield Chart(f"State: {label}", scale, Scale(label), layers, caption, group="State")


def _time_axis(run: xr.Dataset) -> tuple[Array, Scale]:
    if "date" in run.variables:
        return run["date"].values.astype("datetime64[ms]").astype(float), Scale("date", "datetime")
    return run["time"].values, Scale("time")


def _fan(x: Array, quantiles: xr.DataArray, run: xr.Dataset) -> list[Layer]:
    """Draw ``quantiles`` (quantile, time). The inner band lies over the outer one, and so is darker."""
    lowest, lower, median, upper, highest = quantiles.values
    layers = [
        band_between(x, lowest, highest, "90%"),
        band_between(x, lower, upper, "50%", "dark band"),
        Layer("line", {"x": x, "y": median}, "median"),
    ]
    is_forecast = run["is_forecast"].values
    if is_forecast.any() and not is_forecast.all():
        is_scenario = scenario_text(json.loads(run.attrs["prediction"]))
        label = "start of the scenario" if is_scenario else "end of the record"
        layers.append(Layer("x marks", {"x": [x[~is_forecast][-1]]}, label))
    return layers


def _dots(x: Array, column: xr.Dataset) -> Iterator[Layer]:
    values = observations_of(column).values
    is_forecast = column["is_forecast"].values
    for rows, label, series in ((~is_forecast, "observations", 5), (is_forecast, "later observations", 2)):
        rows = rows & ~np.isnan(values)
        if rows.any():
            yield Layer("dots", {"x": x[rows], "y": values[rows]}, label, series)
