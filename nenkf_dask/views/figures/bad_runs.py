"""How many runs diverged or failed, along each swept path."""

from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.placement import drawing_order, tick_text
from nenkf_dask.views.figures.result import Result

_MOST_BARS = 16


def divergence_charts(result: Result) -> Iterator[Chart]:
    """Count the diverged and failed runs along each dimension, if there are any."""
    status = result.dataset["status"]
    if not np.isin(status.values, (Status.DIVERGED, Status.FAILED)).any():
        return
    if not result.swept:
        yield _stacked_counts([status.values.ravel()], Scale("", names=["all repeats"]), "")
    caption = "Summed over the grid's other dimensions." if len(result.swept) > 1 else ""
    for dimension in result.swept:
        values = result.dataset[dimension].values
        bars = np.array_split(drawing_order(values), min(len(values), _MOST_BARS))
        names = [_range_text(values[indices]) for indices in bars]
        statuses = [status.isel({dimension: indices}).values.ravel() for indices in bars]
        yield _stacked_counts(statuses, Scale(result.paths[dimension], names=names), caption)


def _range_text(values: Array) -> str:
    first, last = map(tick_text, values[[0, -1]].tolist())
    return first if first == last else f"{first} to {last}"


def _stacked_counts(statuses: list[Array], scale: Scale, caption: str) -> Chart:
    """Draw a bar for each array of statuses, at the positions 0, 1, ..."""
    x = np.arange(len(statuses))
    totals = [len(status) for status in statuses]
    bottom = np.zeros(len(statuses))
    layers = []
    for series, code in enumerate((Status.DIVERGED, Status.FAILED)):
        counts = np.array([(status == code).sum() for status in statuses])
        if not counts.any():
            continue
        word = code.name.lower()
        rows = zip(scale.names, counts, totals, strict=True)
        tips = [f"{name}: {count:,} of {total:,} {word}" for name, count, total in rows]
        top = bottom + counts
        sides = {"left": x - 0.4, "right": x + 0.4, "bottom": bottom, "top": top}
        layers.append(Layer("bars", sides, word, series, tips))
        bottom = top
    y = Scale("runs", whole=True, span=(0, 1.05 * max(totals)))
    title = "Runs that diverged or failed"
    return Chart(title, scale, y, layers, caption, group=title)
