"""The noise's covariance, as a matrix and by distance: fitted offline, estimated, and found by a search."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.paths import split_index
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import cells, whiskers
from nenkf_dask.views.figures.result import Estimates, Result

_MOST_VARIABLES = 60  # The matrix is circulant, so a corner of a large one shows all that there is to see.


def _by_distance(values_by_path: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return the distances d of the paths ``noise.covariances[d]``, in order, and their values."""
    values = {}
    for path, value in values_by_path.items():
        name, distance = split_index(path)
        if name == "noise.covariances" and distance is not None:
            values[distance] = value
    distances = sorted(values)
    return np.array(distances), np.array([values[distance] for distance in distances])


def _matrix(title: str, matrix: Array) -> Chart:
    """The colours of a covariance matrix are symmetric about zero."""
    matrix = matrix[:_MOST_VARIABLES, :_MOST_VARIABLES]
    edges = np.arange(len(matrix) + 1) - 0.5
    largest = float(np.abs(matrix).max()) or 1.0
    tips = [f"variables {i} and {j}: {value:.4g}" for (i, j), value in np.ndenumerate(matrix)]
    x = Scale("variable", whole=True, span=edges[[0, -1]].tolist())
    y = Scale("variable", whole=True, span=edges[[-1, 0]].tolist())  # the first row is on top
    colours = Scale("covariance", span=(-largest, largest))
    return Chart(title, x, y, [cells(edges, edges, matrix, tips)], colours=colours, diverging=True)


def _series(x: Array, y: Array, error: Array | None, label: str, series: int) -> Iterator[Layer]:
    """Draw one covariance against distance, with error bars if there is an ``error``."""
    if error is not None:
        yield whiskers(x, y - error, y + error, series=series)
    yield Layer("line", {"x": x, "y": y}, label, series)
    tips = [f"{label}, distance {distance}: {value:.4g}" for distance, value in zip(x, y, strict=True)]
    yield Layer("estimates", {"x": x, "y": y}, label, series, tips)


def _profile(result: Result, layers: list[Layer], all_estimates: Sequence[Estimates], caption: str) -> Chart:
    """Draw the covariance against distance: ``layers``, then the estimates, then the best points."""
    given = len(layers)
    estimate_series = cycle((0, 4, 1))
    for estimates in all_estimates:
        distances, values = _by_distance(estimates.values)
        if not len(distances):
            continue
        finished = values[:, np.isfinite(estimates.scores)]  # (distances, repeats)
        std = finished.std(axis=1, ddof=1) if finished.shape[1] > 1 else None
        layers += _series(distances, finished.mean(axis=1), std, estimates.label, next(estimate_series))
    if len(layers) > given:
        caption += " Estimates are the mean ± the standard deviation of the repeats."

    best_series = cycle((5, 3))
    for reference in result.references:
        distances, values = _by_distance(reference.values)
        if len(distances) and not reference.offline:
            layers += _series(distances, values, None, reference.label, next(best_series))
    x = Scale("distance between variables", whole=True)
    return Chart("Covariance by distance", x, Scale("covariance"), layers, caption)


def offline_charts(result: Result) -> Iterator[Chart]:
    """Draw the residuals' covariance beside the other stores' estimates and best points."""
    dataset = result.dataset
    yield _matrix("Covariance of the residuals", dataset["covariance_matrix"].values)
    covariance = dataset["covariance"].values
    error = dataset["covariance_error"].values
    layers = list(_series(np.arange(len(covariance)), covariance, 2 * error, "offline fit", series=2))
    yield _profile(result, layers, result.other_estimates, "The offline fit has ± 2 standard errors.")


def covariance_charts(result: Result) -> Iterator[Chart]:
    """Draw the covariance of an estimate of homogeneous noise."""
    distances, _ = _by_distance(dict.fromkeys(result.parameters, 0))
    if len(distances) < 2:
        return
    estimates = list(result.estimates())
    if not estimates:
        return
    size = result.experiment["model"]["size"]
    if len(estimates) == 1 and len(distances) == size // 2 + 1:
        variables = np.arange(min(size, _MOST_VARIABLES))
        apart = abs(variables[:, None] - variables)
        distance_on_ring = np.minimum(apart, size - apart)
        _, values = _by_distance(estimates[0].values)
        profile = np.nanmean(values, axis=1)
        yield _matrix("Estimated covariance, mean of the repeats", profile[distance_on_ring])
    if any(reference.offline for reference in result.references):
        return  # the offline fit's chart has all the profiles
    chart = _profile(result, [], estimates, "")
    true_distances, true_values = _by_distance(result.true_values)
    if len(true_distances):
        chart.layers.append(Layer("true", {"x": true_distances, "y": true_values}, "true value"))
    yield chart
