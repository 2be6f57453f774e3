"""How a scheme is judged: its forecasts' skill and spread against the lead, and its climate beside the truth's."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import bars, whiskers
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done, is_twin, point_indices
from nenkf_dask.views.statistics import moments

_MOST_POINTS = 4  # A sweep with more shows only the point in focus.
_MOST_FIELDS = 6
_LONGEST_LABEL = 40


def forecast_charts(result: Result) -> Iterator[Chart]:
    if result.first_run_with("forecast_rmse") is not None:
        yield _skill_and_spread(result)
        yield _crps(result)
    run = result.first_run_with("climate_model")
    if run is not None:
        for field in range(min(run.sizes["field"], _MOST_FIELDS)):
            yield _climates(result, run.isel(field=field), is_named=run.sizes["field"] > 1)


def _by_lead(point: xr.Dataset, score: str, label: str, series: int) -> list[Layer]:
    """Draw the mean over the repeats, with two standard errors on each side."""
    leads = point["lead"].values
    statistics = moments(done(point, score))
    # The mean of the repeats whose forecasts did not blow up would be too good.
    mean = statistics["mean"].where(statistics["count"] == done(point, "status").count()).values
    error = statistics["error"].values
    return [
        whiskers(leads, mean - 2 * error, mean + 2 * error, series=series),
        Layer("line", {"x": leads, "y": mean}, label, series),
        Layer("dots", {"x": leads, "y": mean}, label, series),
    ]


def _lead_chart(result: Result, title: str, y_label: str, layers: list[Layer], caption: str) -> Chart:
    verifier = "the truth" if is_twin(result.dataset) else "the later observations, with their errors"
    caption = f"Forecasts from the analyses, against {verifier}. Bars are ± 2 standard errors of the repeats. {caption}"
    return Chart(title, Scale("lead, in cycles", whole=True), Scale(y_label), layers, caption)


def _skill_and_spread(result: Result) -> Chart:
    layers = _by_lead(result.point, "forecast_rmse", "RMSE of the mean", 0)
    layers += _by_lead(result.point, "forecast_spread", "spread", 1)
    caption = f"A reliable ensemble's spread is about its RMSE.{result.focus_text}"
    return _lead_chart(result, "Skill and spread against the lead", "RMSE and spread", layers, caption)


def _crps(result: Result) -> Chart:
    """A few points are compared. Where their settings are too many for a legend, they go by their numbers."""
    is_small = math.prod(result.dataset["status"].shape[:-1]) <= _MOST_POINTS
    indices = point_indices(result.dataset) if is_small else [result.focus]
    labels = [result.point_text(index) or "CRPS" for index in indices]
    caption = "" if is_small else result.focus_text
    if max(map(len, labels)) > _LONGEST_LABEL:
        caption = " ".join(f"Point {number} is {label}." for number, label in enumerate(labels))
        labels = [f"point {number}" for number in range(len(labels))]
    layers = []
    for series, (index, label) in enumerate(zip(indices, labels, strict=True)):
        layers += _by_lead(result.dataset.isel(index), "forecast_crps", label, series)
    return _lead_chart(result, "CRPS against the lead", "forecast CRPS", layers, caption)


def _climates(result: Result, run: xr.Dataset, is_named: bool) -> Chart:
    """Each repeat has the bins of its own truth, so one repeat is drawn."""
    centres = run["climate_centre"].values
    width = centres[1] - centres[0]
    layers = [
        bars(centres - width / 2, centres + width / 2, run["climate_truth"].values / width, "truth"),
        Layer("line", {"x": centres, "y": run["climate_model"].values / width}, "free run of the model", 5),
    ]
    name = f"field {run['field'].item()}" if is_named else "the variables"
    caption = f"Repeat {run['repeat'].item()}. The first and the last bin also hold all that lies beyond them."
    if np.isnan(run["climate_model"].values).any():
        caption += " The free run blew up."
    title = f"The two climates of {name}" if is_named else "The two climates"
    x = Scale(f"value of {name}")
    return Chart(title, x, Scale("density"), layers, caption + result.focus_text, group="The two climates")
