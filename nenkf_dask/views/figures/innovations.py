"""Checks of the fit. If the model is right, its normalized innovations are independent standard normal numbers."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.defaults import resamples
from nenkf_dask.views.calibration import autocorrelation
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.layers import band, histogram, whiskers
from nenkf_dask.views.figures.outputs import time_axis
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import setting_at

_MOST_DOTS = 1000  # of one observation over time
_MOST_OBSERVATIONS = 3
_MOST_LAGS = 20
_LABEL = "normalized innovation"


def innovation_charts(result: Result) -> Iterator[Chart]:
    run = result.first_run_with("innovations")
    if run is None:
        return
    innovations = run["innovations"].values  # (cycles, observations)
    if np.isnan(innovations).all():
        return
    where = f" Repeat {run['repeat'].item()}." if result.dataset.sizes["repeat"] > 1 else ""
    where += result.focus_text
    yield _over_time(run, innovations, where)
    yield _distribution(innovations[np.isfinite(innovations)], where)
    yield from _by_lag(innovations, where)


def _over_time(run: xr.Dataset, innovations: Array, where: str) -> Chart:
    times, scale = time_axis(run, slice(0, len(innovations)))
    ends = times[[0, -1]]
    layers = [band(ends, np.zeros(2), np.full(2, 2.0), "± 2, where 95% should lie")]
    observed = np.flatnonzero(np.isfinite(innovations).any(axis=0))
    for series, column in enumerate(observed[:_MOST_OBSERVATIONS]):
        label = str(run["column"].values[column]) if "observations" in run else f"observation {column}"
        cycles = np.flatnonzero(np.isfinite(innovations[:, column]))
        cycles = cycles[thinned(len(cycles), _MOST_DOTS)]
        layers.append(Layer("dots", {"x": times[cycles], "y": innovations[cycles, column]}, label, series))
    caption = f"{_meaning(run)} There should be no pattern."
    return Chart("Innovations over time", scale, Scale(_LABEL), layers, caption + where)


def _meaning(run: xr.Dataset) -> str:
    if resamples(setting_at(run, "filter.method")):
        return "Each observation's quantile in its forecast, as a standard normal number."
    if setting_at(run, "observations.distribution") == "lognormal":
        return "Each observation's logarithm less the forecast of that, in predicted standard deviations."
    return "Each observation less its forecast, in predicted standard deviations."


def _distribution(values: Array, where: str) -> Chart:
    reach = max(4.0, float(np.quantile(abs(values), 0.999)))
    bars = min(40, max(8, round(2 * len(values) ** 0.5)))
    x = np.linspace(-reach, reach, 200)
    layers = [
        histogram(values, np.linspace(-reach, reach, bars + 1), "innovations"),
        Layer("true line", {"x": x, "y": np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)}, "standard normal"),
    ]
    caption = f"{len(values):,} values, with a mean of {values.mean():.2f}"
    caption += f" and a standard deviation of {values.std():.2f}."
    return Chart("Histogram of the innovations", Scale(_LABEL), Scale("density"), layers, caption + where)


def _by_lag(innovations: Array, where: str) -> Iterator[Chart]:
    lags = np.arange(1, min(_MOST_LAGS, len(innovations) // 3) + 1)
    if len(lags) == 0:
        return
    correlations, errors = np.array([autocorrelation(innovations, lag) for lag in lags.tolist()]).T
    layers = [
        band(lags, np.zeros(len(lags)), 2 * errors, "± 2 standard errors"),
        whiskers(lags, np.zeros(len(lags)), correlations),
        Layer("dots", {"x": lags, "y": correlations}, "autocorrelation"),
    ]
    caption = "Values beyond the band show an autocorrelation that the model lacks."
    x = Scale("lag, in observation times", whole=True)
    yield Chart("Autocorrelation of the innovations", x, Scale("autocorrelation"), layers, caption + where)
