"""An adaptive sample: its best score so far against its runs, and its score against each setting."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views.adaptive import Search
from nenkf_dask.views.declared_scores import score_label
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import whiskers
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.samples import sample_charts
from nenkf_dask.views.figures.slices import useful_span
from nenkf_dask.views.ranking import done
from nenkf_dask.views.statistics import moments

_MOST_SEARCHES = 6  # With more, only that of the point in focus is drawn.


def search_charts(result: Result) -> Iterator[Chart]:
    scored = [search for search in result.searches if search.best is not None]
    if not scored:
        return
    in_focus = next((search for search in scored if search.index == result.focus), scored[0])
    yield _best_so_far(result, scored if len(scored) <= _MOST_SEARCHES else [in_focus])
    has_ended = (in_focus.runs["status"] != Status.PENDING).all("repeat").values
    where = f" At {result.point_text(in_focus.index)}." if in_focus.index else ""
    sample = Result(result.name, in_focus.runs.isel({POINT: has_ended}), other_estimates=result.other_estimates)
    for chart in sample_charts(sample, is_even=False):
        yield replace(chart, caption=chart.caption + where)


def _best_so_far(result: Result, searches: list[Search]) -> Chart:
    score = result.score
    sign = loss_sign(score)
    layers = []
    curves = []
    shown = []
    for series, search in enumerate(searches):
        status = search.runs["status"].values
        points = np.flatnonzero((status != Status.PENDING).all(axis=1))[-1] + 1
        runs = status.shape[1] * np.arange(1, points + 1)
        best = np.minimum.accumulate(search.losses[:points])
        best = np.where(np.isfinite(best), sign * best, np.nan)
        curves.append(best)
        steps = {"x": np.repeat(runs, 2)[1:], "y": np.repeat(best, 2)[:-1]}
        layers.append(Layer("line", steps, result.point_text(search.index) or "best so far", series))

        again = moments(done(search.at_best, score))
        x = np.array([runs[-1] + search.at_best.sizes["repeat"]])
        mean = again["mean"].values[None]
        ends = [mean - 2 * again["error"].values, mean + 2 * again["error"].values]
        if again["count"]:
            layers.append(whiskers(x, ends[0], ends[1], series=series))
            layers.append(Layer("estimates", {"x": x, "y": mean}, "the best, on new repeats", series))
        shown += [mean, *ends, best[-1:]]
    shown.append(np.array(useful_span(np.concatenate(curves), score, share=0.75, reach=3.0)))
    low = np.nanmin(np.concatenate(shown))
    high = np.nanmax(np.concatenate(shown))
    y = Scale(score_label(score), span=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    caption = (
        "The line is the mean on the repeats that chose the best point, and so is too good. The bar is ± 2 standard "
        "errors of the new repeats. A line that is still moving at its end calls for more points."
    )
    return Chart("The best so far", Scale("runs of the search", whole=True), y, layers, caption)
