"""A sampler's progress, generation by generation. The live page shows it while the posterior is under way."""

from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.layers import band
from nenkf_dask.views.figures.references import true_marks
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.ranking import setting_at

_MOST_REPEATS = 30
_MOST_PARAMETERS = 12


def sampler_charts(result: Result) -> Iterator[Chart]:
    """Show the effective sample size, and then the first parameters' means and spreads, at the point in focus."""
    if "generation_mean" not in result.dataset:
        return
    point = result.point
    is_written = np.isfinite(point["generation_effective_draws"].values)  # (repeats, generations)
    if not is_written.any():
        return
    repeats = np.flatnonzero(is_written.any(axis=1))[:_MOST_REPEATS]
    runs = point.isel(repeat=repeats, generation=is_written.any(axis=0))
    generations = runs["generation"].values
    x = Scale("generation", whole=True)

    effective_draws = runs["generation_effective_draws"].values
    layers = [
        *_lines(generations, effective_draws, "effective sample size"),
        Layer("best y", {"y": [setting_at(point, "estimate.draws")]}, "wanted"),
    ]
    caption = "It stays small while the sampler looks for the posterior, and then grows with each generation."
    y = Scale("effective sample size", span=(0, 1.3 * setting_at(point, "estimate.draws")))
    yield Chart("Effective sample size so far", x, y, layers, caption + result.focus_text)

    for i, path in enumerate(result.parameters[:_MOST_PARAMETERS]):
        means = runs["generation_mean"].values[..., i]
        spreads = runs["generation_std"].values[..., i]
        layers = [
            band(generations, means[0], spreads[0], "± standard deviation"),
            *_lines(generations, means, "mean"),
            *true_marks(result, y=path),
        ]
        caption = f"The sampler's estimate after each generation, which should settle.{result.focus_text}"
        yield Chart(f"{path} by generation", x, Scale(path), layers, caption, group="The parameters by generation")


def _lines(generations: Array, values: Array, label: str) -> Iterator[Layer]:
    """Draw the first repeat of ``values`` (repeats, generations) over the others in grey."""
    first, *others = values
    if others:
        yield Layer("faint lines", {"xs": [generations for _ in others], "ys": others}, "other repeats")
    yield Layer("line", {"x": generations, "y": first}, label)
    yield Layer("dots", {"x": generations, "y": first}, label)
