"""A figure as plain data: what is shown, without how it looks."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from nenkf_dask.kernels.arrays import Array


@dataclass(frozen=True)
class Scale:
    """One axis of a chart."""

    label: str
    kind: Literal["linear", "log", "datetime"] = "linear"
    names: Sequence[str] = ()  # of the positions 0, 1, ... on an axis of categories
    whole: bool = False  # whether only whole numbers make sense as ticks
    span: Sequence[float] = ()  # the two ends, where they do not follow from the data


@dataclass(frozen=True)
class Layer:
    """Marks of one kind. ``drawing.MARKS`` lists the kinds; ``data`` holds the columns of the kind's Bokeh glyph."""

    mark: str
    data: dict[str, Any]
    label: str = ""  # in the legend; layers with one label share an entry
    series: int | None = None  # which colour and marker, in place of the kind's own
    tips: Sequence[str] = ()  # shown on hovering, one per row


@dataclass(frozen=True)
class Chart:
    """One figure. All of its texts are plain, and may be a user's."""

    title: str
    x: Scale
    y: Scale
    layers: list[Layer] = field(default_factory=list)
    caption: str = ""
    colours: Scale | None = None  # of a heat map; the span runs from the bright end to the dark one
    diverging: bool = False  # whether the colours show a sign


def thinned(length: int, most: int, keep: int = 0) -> Array:
    """About ``most`` evenly spaced indices, with both ends and ``keep`` among them."""
    return np.unique([*range(0, length, -(-length // most)), length - 1, keep])


def to_json(charts: Sequence[Chart]) -> str:
    """Charts as text."""
    return json.dumps([asdict(chart) for chart in charts], default=lambda array: array.tolist())


def from_json(text: str) -> list[Chart]:
    """The inverse of :func:`to_json`, with lists in place of arrays."""
    charts = []
    for chart in json.loads(text):
        scales = {name: Scale(**chart[name]) for name in ("x", "y", "colours") if chart[name]}
        charts.append(Chart(**chart | scales | {"layers": [Layer(**layer) for layer in chart["layers"]]}))
    return charts
