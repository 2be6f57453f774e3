"""A sample's score against each of its settings, and which of them matter."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.views.declared_scores import score_label, score_title
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.placement import numeric_scale
from nenkf_dask.views.figures.references import true_marks
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.slices import BAD_RUNS_LABEL, Slice, slice_of, useful_span
from nenkf_dask.views.importance import shares
from nenkf_dask.views.ranking import values_along
from nenkf_dask.views.text import share_text

_MOST_POINTS = 1500
_MOST_SETTINGS = 16
_POINTS_PER_BIN = 8
_MOST_BINS = 10

_DOTS = "Each dot is the mean of one point's repeats. The other settings differ from dot to dot, which scatters them."
_OF_EVEN_POINTS = (
    "A pattern can be that of another setting, so only a setting that shows an effect of its own has a median."
)
_OF_A_SEARCH = "The dots crowd where the search found good scores, so a pattern is no setting's own effect."


def sample_charts(result: Result, is_even: bool = True) -> Iterator[Chart]:
    """Draw the sample at the grid's best point, with the settings that matter most first.

    Only points that are spread evenly can tell which settings matter, or show a setting's own effect.
    """
    dataset = result.dataset
    if POINT not in dataset.dims:
        return
    indices = thinned(dataset.sizes[POINT], _MOST_POINTS, keep=result.focus[POINT])
    scores = slice_of(result, result.score, {POINT: indices})
    if not scores.count.any():
        return
    columns = values_along(dataset, POINT)
    share_of = shares(dataset, result.best) if is_even else {}
    paths = list(share_of or columns)[:_MOST_SETTINGS]
    for path in paths:
        has_trend = (is_even and len(columns) == 1) or bool(share_of.get(path))
        chart = _against_setting(result, path, columns[path][indices], scores, indices, has_trend)
        chart = replace(chart, caption=f"{_DOTS} {_OF_EVEN_POINTS if is_even else _OF_A_SEARCH} {chart.caption}")
        for series, estimates in enumerate(result.others_estimating(path), 2):
            chart.layers.append(Layer("x marks", {"x": estimates.values[path]}, estimates.label, series))
        yield chart
    if any(share_of.values()):
        yield _shares(result, {path: share_of[path] for path in paths})


def _against_setting(result: Result, path: str, values: Array, scores: Slice, indices: Array, has_trend: bool) -> Chart:
    score = result.score
    best_end, worst_end = useful_span(scores.mean, score, share=0.5, reach=4.0)
    low, high = sorted((best_end, worst_end))
    is_finite = np.isfinite(values)
    is_scored = (scores.count > 0) & ~scores.has_bad_run & is_finite
    is_within = is_scored & (low <= scores.mean) & (scores.mean <= high)
    is_beyond = is_scored & ~is_within
    is_bad = scores.has_bad_run & is_finite

    rows = zip(indices[is_within], values[is_within], scores.mean[is_within], strict=True)
    tips = [f"point {index}, {path} = {value}: {score} {mean:.5g}" for index, value, mean in rows]
    layers = [Layer("faint dots", {"x": values[is_within], "y": scores.mean[is_within]}, "points", tips=tips)]
    if has_trend and is_scored.any():
        layers.append(_medians(values[is_scored], scores.mean[is_scored]))
    for mark, chosen, label, series in (("dots", is_beyond, "off the scale", 3), ("bad", is_bad, BAD_RUNS_LABEL, None)):
        if chosen.any():
            layers.append(Layer(mark, {"x": values[chosen], "y": np.full(chosen.sum(), worst_end)}, label, series))
    layers += true_marks(result, x=path)
    if result.best and path in result.best.point:
        is_best = (indices == result.focus[POINT]) & is_finite
        layers.append(Layer("best", {"x": values[is_best], "y": scores.mean[is_best]}, result.best_label))

    caption = ""
    if len(indices) < result.dataset.sizes[POINT]:
        caption += f" Only {len(indices):,} of the {result.dataset.sizes[POINT]:,} points are shown."
    caption += result.fixed_text(POINT)
    if not is_finite.all():
        caption += " Infinite values are left out."
    x = numeric_scale(path, np.unique(values[is_finite]))
    if lookup(result.experiment, f"sample.range.{path}.log"):
        x = replace(x, kind="log")
    margin = 0.05 * (high - low)
    y = Scale(score_label(score), span=(low - margin, high + margin))
    title = score_title(score)
    return Chart(f"{title} against {path}", x, y, layers, caption, group=f"{title} against each sampled setting")


def _bins_of(values: Array) -> Array:
    """Give each value the number of a bin. The bins are about equally full, and equal values share one."""
    count = np.clip(len(values) // _POINTS_PER_BIN, 1, _MOST_BINS)
    smaller_values = np.searchsorted(np.sort(values), values)
    return np.unique(smaller_values * count // len(values), return_inverse=True)[1]


def _medians(values: Array, means: Array) -> Layer:
    bins = _bins_of(values)
    in_bins = [bins == number for number in range(bins.max() + 1)]
    x = [np.median(values[in_bin]) for in_bin in in_bins]
    y = [np.median(means[in_bin]) for in_bin in in_bins]
    return Layer("line", {"x": x, "y": y}, "median", series=1)


def _shares(result: Result, share_of: dict[str, float]) -> Chart:
    names = list(share_of)[::-1]  # The largest is on top.
    percentages = np.array([100 * share_of[path] for path in names])
    y = np.arange(len(names))
    sides = {"left": np.zeros(len(names)), "right": percentages, "bottom": y - 0.35, "top": y + 0.35}
    bars = Layer("bars", sides, tips=[f"{path}: {share_text(share_of[path])}" for path in names])
    caption = (
        "The share of the variance of the points' ranks that each setting explains by itself, over the sampled ranges. "
        "Effects of settings together, and those that these points cannot show, are left out."
    )
    caption += result.fixed_text(POINT)
    return Chart("Which settings matter", Scale("share in %", span=(0, 100)), Scale("", names=names), [bars], caption)
