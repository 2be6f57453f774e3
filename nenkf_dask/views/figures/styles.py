"""How each kind of layer looks, on a page and in a file alike.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from dataclasses import dataclass, replace
from typing import Literal

from nenkf_dask.views.figures.chart import Layer

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
INK = "#222222"

# A layer's ``series`` counts into these.
SERIES_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
_SERIES_MARKERS = ("square", "circle", "triangle", "diamond", "inverted_triangle", "plus")

# Each shape takes these columns of a layer's data, and "value" too if it is coloured by one:
#   line, points: x, y      lines, areas: xs, ys      segments: x0, y0, x1, y1
#   rectangles: left, right, bottom, top      verticals: x      horizontals: y
Shape = Literal["line", "points", "lines", "areas", "segments", "rectangles", "verticals", "horizontals"]


@dataclass(frozen=True)
class Style:
    """A style's lengths are in a screen's pixels."""

    shape: Shape
    colour: str = BLUE
    opacity: float = 1.0
    width: float = 0.0  # of a line, or of the outline of a marker or a rectangle
    outline: str = ""  # its colour, if that is another
    dashes: tuple[int, ...] = ()
    marker: str = "circle"
    size: float = 4.5  # of the marker


# The keys are the values that a layer's ``mark`` can have.
_STYLES = {
    "line": Style("line", width=2),
    "true line": Style("line", INK, width=1.2),
    "lines": Style("lines", opacity=0.7, width=1),
    "faint lines": Style("lines", "#777777", opacity=0.45, width=0.7),
    "band": Style("areas", opacity=0.2),
    "dark band": Style("areas", opacity=0.35),
    "dots": Style("points", size=5),
    "faint dots": Style("points", opacity=0.4),
    "coloured dots": Style("points", size=7),
    "estimates": Style("points", ORANGE, width=0.7, outline=INK, size=8),
    "best": Style("points", RED, width=0.6, outline=INK, marker="star", size=17),
    "true": Style("points", "white", width=1.5, outline=INK, marker="circle_cross", size=12),
    "bad": Style("points", RED, width=1.5, marker="x", size=8),
    "whiskers": Style("segments", width=1.3),
    "bars": Style("rectangles", width=0.5),
    "boxes": Style("rectangles", opacity=0.2, width=1),
    "cells": Style("rectangles", width=1),
    "x marks": Style("verticals", ORANGE, opacity=0.7, width=1),
    "true x": Style("verticals", INK, width=1.2),
    "true y": Style("horizontals", INK, width=1.2),
    "best y": Style("horizontals", RED, width=2, dashes=(8, 5)),
    "offline y": Style("horizontals", GREEN, width=2.5, dashes=(2, 4)),
}


def style_of(layer: Layer) -> Style:
    """A layer has the style of its kind, with the colour and the marker of its series."""
    style = _STYLES[layer.mark]
    if layer.series is None:
        return style
    number = layer.series % len(SERIES_COLOURS)
    marker = _SERIES_MARKERS[number] if layer.mark == "estimates" else style.marker
    return replace(style, colour=SERIES_COLOURS[number], marker=marker)
