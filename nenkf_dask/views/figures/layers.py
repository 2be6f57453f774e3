"""Layers that several charts are made of: shaded bands, error bars, histograms and the cells of a heat map."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Layer


def band(x: Array, middle: Array, half_width: Array, label: str) -> Layer:
    """Shade the interval ``middle ± half_width`` along ``x``."""
    return band_between(x, middle - half_width, middle + half_width, label)


def band_between(x: Array, low: Array, high: Array, label: str, mark: str = "band") -> Layer:
    """Shade the area between two curves along ``x``, with gaps where they are not known."""
    known = np.flatnonzero(np.isfinite(low + high))
    after_gaps = np.flatnonzero(np.diff(known) > 1) + 1
    pieces = [piece for piece in np.split(known, after_gaps) if len(piece)]
    # Each outline runs along the lower edge and back along the upper one.
    xs = [np.concatenate([x[piece], x[piece][::-1]]) for piece in pieces]
    ys = [np.concatenate([low[piece], high[piece][::-1]]) for piece in pieces]
    return Layer(mark, {"xs": xs, "ys": ys}, label)


def whiskers(x: Array, low: Array, high: Array, label: str = "", series: int | None = None) -> Layer:
    return Layer("whiskers", {"x0": x, "x1": x, "y0": low, "y1": high}, label, series)


def bars(left: Array, right: Array, top: Array, label: str) -> Layer:
    return Layer("bars", {"left": left, "right": right, "bottom": np.zeros_like(top), "top": top}, label, series=4)


def histogram(values: Array, edges: Array, label: str) -> Layer:
    """The bars' heights are the density of the values. Those beyond the edges count toward the total."""
    counts, _ = np.histogram(values, edges)
    return bars(edges[:-1], edges[1:], counts / (len(values) * np.diff(edges)), label)


def cells(x_edges: Array, y_edges: Array, values: Array, tips: list[str]) -> Layer:
    """Make a heat map of ``values``, whose shape is (x, y). The tooltips are in the order of ``values.ravel()``."""
    i, j = np.indices(values.shape).reshape(2, -1)
    sides = {"left": x_edges[i], "right": x_edges[i + 1], "bottom": y_edges[j], "top": y_edges[j + 1]}
    return Layer("cells", sides | {"value": values.ravel()}, tips=tips)
