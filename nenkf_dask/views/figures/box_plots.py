"""Box plots of the estimated parameters late in a run, when they should have settled."""

from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.paths import split_index
from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.histories import read_history
from nenkf_dask.views.figures.layers import whiskers
from nenkf_dask.views.figures.placement import place
from nenkf_dask.views.figures.references import reference_lines, reference_marks
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done

# One chart has about this many boxes at most, for the elements of a list or for the points of a grid.
_MOST_ELEMENTS = 40
_MOST_POINTS = 12
_MOST_SETTINGS = 12

_MOST_DIMENSIONS = 2  # Box plots are drawn along this many of a grid's dimensions.
_MOST_BY_POINT = 8  # This many parameters get a chart along a dimension of the grid.


def _caption(result: Result) -> str:
    what = "Ensemble means over the last fifth of the outer cycles" if "theta" in result.dataset else "The estimates"
    return (
        f"{what}, from the finished repeats. Boxes show the median and the quartiles, and whiskers the 5th and 95th "
        "percentiles."
    )


def _late_means(result: Result, index: dict[str, int], parameters: Array) -> Array:
    """Take the ensemble means over the last fifth of the finished runs, as (parameters, samples)."""
    if "theta" not in result.dataset:  # A strategy has its answers alone.
        return done(result.dataset.isel(index), "estimate").values[:, parameters].T
    theta = read_history(result, index, parameters, [Status.DONE])
    if not theta.size:
        return np.empty((len(parameters), 0))
    means = theta.mean("member").values  # (repeats, outer cycles, parameters)
    first_late = means.shape[1] * 4 // 5
    return means[:, first_late:].reshape(-1, len(parameters)).T


def _boxes(samples: list[Array], names: list[str]) -> list[Layer]:
    """Draw a box at the position i for each ``samples[i]`` that has a finite value."""
    x = np.array([i for i, values in enumerate(samples) if np.isfinite(values).any()])
    if not len(x):
        return []
    percentiles = np.array([np.nanpercentile(samples[i], [5, 25, 50, 75, 95]) for i in x])
    low, bottom, median, top, high = percentiles.T
    tips = [f"{names[i]}: median {value:.4g}" for i, value in zip(x, median, strict=True)]
    return [
        whiskers(np.tile(x, 2), np.concatenate([low, top]), np.concatenate([bottom, high])),
        Layer("boxes", {"left": x - 0.3, "right": x + 0.3, "bottom": bottom, "top": top}, "estimates", tips=tips),
        Layer("whiskers", {"x0": x - 0.3, "x1": x + 0.3, "y0": median, "y1": median}),
    ]


def box_charts(result: Result) -> Iterator[Chart]:
    if "theta" in result.dataset or ("estimate" in result.dataset and "posterior" not in result.dataset):
        yield from _by_element(result)
        for dimension in result.swept[:_MOST_DIMENSIONS]:
            yield from _by_point(result, dimension)


def _by_element(result: Result) -> Iterator[Chart]:
    """Draw a chart for each estimated setting, with a box for each of its elements."""
    settings = [split_index(path)[0] for path in result.parameters]
    for setting, group in islice(groupby(range(len(settings)), key=lambda i: settings[i]), _MOST_SETTINGS):
        elements = np.array(list(group))
        shown = elements[thinned(len(elements), _MOST_ELEMENTS)]
        paths = [result.parameters[i] for i in shown]
        layers = _boxes(list(_late_means(result, result.focus, shown)), paths)
        if not layers:
            continue
        layers += reference_marks(result, paths)
        if paths == [setting]:
            x = Scale("", names=paths, span=(-1.5, 1.5))
        else:
            x = Scale("element", names=[path.removeprefix(setting).strip("[]") for path in paths])
        caption = _caption(result) + result.focus_text
        yield Chart(f"Late estimates of {setting}", x, Scale(setting), layers, caption, group="Late estimates")


def _by_point(result: Result, dimension: str) -> Iterator[Chart]:
    """Draw a chart for each parameter, with a box for each value along one of the grid's dimensions."""
    axis = place(result.dataset[dimension], _MOST_POINTS, result.focus[dimension])
    paths = result.parameters[:_MOST_BY_POINT]
    samples = [_late_means(result, result.focus | {dimension: int(i)}, np.arange(len(paths))) for i in axis.indices]
    caption = _caption(result) + result.fixed_text(dimension)
    group = f"The parameters against {axis.path}"
    for i, path in enumerate(paths):
        layers = _boxes([values[i] for values in samples], axis.names)
        if layers:
            layers += reference_lines(result, path)
            x = Scale(axis.path, names=axis.names)
            yield Chart(f"{path} against {axis.path}", x, Scale(path), layers, caption, group=group)
