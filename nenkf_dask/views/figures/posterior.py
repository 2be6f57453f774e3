"""A posterior's draws: each parameter beside its prior, pairs of parameters, and the intervals along a grid."""

import itertools
from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import INTERVAL
from nenkf_dask.views.estimates import interval_ends
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.layers import histogram, whiskers
from nenkf_dask.views.figures.placement import place
from nenkf_dask.views.figures.references import reference_lines, true_marks
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import done, is_twin

_MOST_PARAMETERS = 12
_MOST_PAIRS = 6
_MOST_DOTS = 1000
_MOST_POINTS = 40
_MOST_BY_POINT = 8  # This many parameters get a chart along a dimension of the grid.
_BARS = 20
_WIDEST_VIEW = 5  # in posterior standard deviations to either side, however wide the prior is


def posterior_charts(result: Result) -> Iterator[Chart]:
    """Draw the finished posteriors at the point in focus."""
    if "posterior" not in result.dataset:
        return
    point = result.point
    all_draws = done(point, "posterior").values  # (repeats, draws, parameters), padded with NaN
    repeats = np.flatnonzero(np.isfinite(all_draws[:, 0, 0]))
    if len(repeats) == 0:
        return
    caption = f"The draws of {len(repeats):,} repeats together." if len(repeats) > 1 else ""
    if is_twin(point) and len(repeats) > 1:  # Each repeat of a twin experiment has data of its own.
        repeats = repeats[:1]
        caption = f"Repeat {repeats[0]}."
    caption += result.focus_text
    draws = _without_padding(np.concatenate(all_draws[repeats]))
    prior = _without_padding(point["prior"].values[repeats[0]])

    for i, path in enumerate(result.parameters[:_MOST_PARAMETERS]):
        yield _beside_prior(result, path, draws[:, i], prior[:, i], caption)
    yield from _pairs(result, draws, caption)
    for dimension in result.swept:
        yield from _by_point(result, dimension)


def _without_padding(draws: Array) -> Array:
    return draws[np.isfinite(draws[:, 0])]


def _beside_prior(result: Result, path: str, draws: Array, prior: Array, caption: str) -> Chart:
    """``prior`` holds evenly spaced quantiles, so its density is the inverse of their spacing."""
    quantiles = np.sort(prior)
    reach = _WIDEST_VIEW * draws.std()
    left = min(draws.min(), max(np.quantile(prior, 0.005), draws.mean() - reach))
    right = max(draws.max(), min(np.quantile(prior, 0.98), draws.mean() + reach))
    x = np.linspace(left, right, 200)
    midpoints = (quantiles[1:] + quantiles[:-1]) / 2
    with np.errstate(divide="ignore"):
        prior_density = np.interp(x, midpoints, 1 / (len(prior) * np.diff(quantiles)), left=np.nan, right=np.nan)
    bars = histogram(draws, np.histogram_bin_edges(draws, _BARS), "posterior")
    layers = [bars, Layer("line", {"x": x, "y": prior_density}, "prior", series=1), *true_marks(result, x=path)]
    tallest = float(bars.data["top"].max())
    lower, upper = np.quantile(draws, INTERVAL)
    height = [1.15 * tallest]
    label = "mean and 90% interval"
    layers.append(Layer("whiskers", {"x0": [lower], "x1": [upper], "y0": height, "y1": height}, label))
    layers.append(Layer("dots", {"x": [draws.mean()], "y": height}, label))
    y = Scale("density", span=(0, 1.3 * tallest))
    caption = f"The histogram holds {len(draws):,} draws from the posterior, and the curve is the prior. {caption}"
    return Chart(f"Prior and posterior of {path}", Scale(path), y, layers, caption, group="Priors and posteriors")


def _pairs(result: Result, draws: Array, caption: str) -> Iterator[Chart]:
    """Draw the pairs of parameters that are most correlated, which are those that the data cannot tell apart."""
    if draws.shape[1] < 2 or not draws.std(axis=0).all():
        return
    correlations = np.corrcoef(draws.T)
    pairs = sorted(itertools.combinations(range(draws.shape[1]), 2), key=lambda pair: -abs(correlations[pair]))
    shown = draws[thinned(len(draws), _MOST_DOTS)]
    for i, j in pairs[:_MOST_PAIRS]:
        first = result.parameters[i]
        second = result.parameters[j]
        layers = [Layer("faint dots", {"x": shown[:, i], "y": shown[:, j]}, "posterior draws")]
        layers += true_marks(result, x=first, y=second)
        text = f"Each dot is a draw. The correlation is {correlations[i, j]:.2f}. {caption}"
        yield Chart(f"{second} against {first}", Scale(first), Scale(second), layers, text, group="Pairs of parameters")


def _by_point(result: Result, dimension: str) -> Iterator[Chart]:
    """Draw each parameter's estimate and interval along one of the grid's dimensions."""
    axis = place(result.dataset[dimension], _MOST_POINTS, result.focus[dimension])
    line = result.dataset.isel({**result.focus, dimension: axis.indices})
    means = done(line, "estimate").mean("repeat").values  # (points, parameters)
    lower, upper = (end.mean("repeat").values for end in interval_ends(line))
    caption = result.fixed_text(dimension)
    for i, path in enumerate(result.parameters[:_MOST_BY_POINT]):
        layers = [
            whiskers(axis.positions, lower[:, i], upper[:, i], "90% interval"),
            Layer("estimates", {"x": axis.positions, "y": means[:, i]}, "estimate"),
            *reference_lines(result, path),
        ]
        title = f"Estimate of {path} against {axis.path}"
        yield Chart(title, axis.scale, Scale(path), layers, caption, group=f"The estimates against {axis.path}")
