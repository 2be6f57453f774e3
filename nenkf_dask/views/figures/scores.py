"""The charts of a store's scores: heat maps and curves for a grid, or each repeat's scores for a single point."""

import itertools
from collections.abc import Iterator

import numpy as np

from nenkf_dask.store.status import Status
from nenkf_dask.views.declared_scores import drawn_scores, score_label
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.curves import score_curve
from nenkf_dask.views.figures.heat_maps import heat_map
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done, is_twin

_MOST_HEAT_MAPS = 4
_MOST_REPEATS = 1000


def score_charts(result: Result) -> Iterator[Chart]:
    """Draw heat maps of the largest planes, and a curve along each swept dimension."""
    dataset = result.dataset
    if dataset["status"].size == dataset.sizes["repeat"] and not result.parameters:
        yield from _by_repeat(result)
    if not (dataset["status"].values == Status.DONE).any():
        return
    # A search over more than two dimensions leaves most planes nearly empty, so it gets no heat maps.
    if len(result.swept) == 2 or "refine" not in dataset.attrs:
        planes = list(itertools.combinations(result.swept, 2))
        planes.sort(key=lambda plane: dataset.sizes[plane[0]] * dataset.sizes[plane[1]], reverse=True)
        for plane in planes[:_MOST_HEAT_MAPS]:
            yield heat_map(result, plane)
    for score in drawn_scores(dataset):
        for dimension in result.swept:
            yield score_curve(result, dimension, score)


def _by_repeat(result: Result) -> Iterator[Chart]:
    dataset = result.dataset
    scores = [result.score]
    if is_twin(dataset):  # The spread is the error that the filter believes it has.
        scores.append("spread")
    repeats = thinned(dataset.sizes["repeat"], _MOST_REPEATS)
    layers = []
    for series, score in enumerate(scores):
        values = done(dataset, score).isel(result.focus).values[repeats]  # a grid may have a single point
        layers.append(Layer("estimates", {"x": repeats, "y": values}, score_label(score), series))
    if np.isfinite(layers[0].data["y"]).any():
        x = Scale("repeat", whole=True, span=(-0.5, dataset.sizes["repeat"] - 0.5))
        y = Scale(" and ".join(map(score_label, scores)))
        yield Chart("Scores of each repeat", x, y, layers)
