"""Figures as PDF, SVG or PNG, drawn by Matplotlib at the size of a journal's column.

A figure has no title, since a journal sets that in the caption. Panels are lettered.
"""

import io
import math
import string
import warnings
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text

from nenkf_dask.views.figures.chart import Chart, Layer, Scale, shortened
from nenkf_dask.views.figures.fonts import fonts_for
from nenkf_dask.views.figures.panels import Figure
from nenkf_dask.views.figures.styles import Style, style_of

_MM = 1 / 25.4  # in inches
_ONE_COLUMN = 84 * _MM
_TWO_COLUMNS = 174 * _MM
_CHART_HEIGHT = 60 * _MM
_PANEL_HEIGHT = 44 * _MM
_LEGEND_ROW = 4 * _MM
_CHARACTER = 1.3 * _MM  # about the width of one in a legend
_DIGIT = 1.55 * _MM  # in a tick's label
_Y_LABELS = 14 * _MM  # the width of those of the y axis
_POINTS_PER_PIXEL = 0.55  # A style's lengths shrink with the figure.
_MILLISECONDS_PER_DAY = 86_400_000

_MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle": "^",
    "diamond": "D",
    "inverted_triangle": "v",
    "plus": "P",
    "star": "*",
    "circle_cross": "P",
    "x": "x",
}
_SETTINGS: Any = {
    "font.size": 8,
    "axes.labelsize": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,  # A user's $ is a dollar sign.
    "pdf.fonttype": 42,  # TrueType, since journals refuse Type 3 fonts
    "svg.fonttype": "none",  # Text stays text, which an editor can change.
    "svg.hashsalt": "nenkf",  # This and the lack of a date make the same figure the same file.
    "savefig.dpi": 600,
}
_NO_DATE: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}


def render(figure: Figure, file_format: str) -> tuple[bytes, set[str]]:
    """Return the contents of a figure's file, and the characters in it that no installed font has.

    The user's own Matplotlib settings are neither used nor changed.
    """
    with mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        content, text = _saved(figure, file_format)
        families, lacking = fonts_for(text)
        if len(families) > 1:
            mpl.rcParams["font.family"] = families
            content, _ = _saved(figure, file_format)
    return content, lacking


def _saved(figure: Figure, file_format: str) -> tuple[bytes, str]:
    """Return the contents of the file, and all the text that it shows."""
    canvas = _canvas(figure)
    buffer = io.BytesIO()
    canvas.savefig(buffer, format=file_format, metadata=_NO_DATE[file_format])
    return buffer.getvalue(), "".join(text.get_text() for text in canvas.findobj(Text))


def _canvas(figure: Figure) -> Canvas:
    count = len(figure.panels)
    columns = {4: 2, 7: 4, 8: 4}.get(count, min(count, 3) if count < 13 else 4)
    rows = math.ceil(count / columns)
    width = _TWO_COLUMNS if figure.is_multiple else _ONE_COLUMN
    canvas = Canvas(layout="constrained")
    for number, chart in enumerate(figure.panels):
        axes = canvas.add_subplot(rows, columns, number + 1)
        _draw_chart(canvas, axes, chart, room=int((width / columns - _Y_LABELS) / _DIGIT))
        if figure.is_multiple:
            axes.set_title(f"({string.ascii_lowercase[number]})", loc="left")
    legend_rows = _add_legend(canvas, [layer for chart in figure.panels for layer in chart.layers], width)
    height = rows * _PANEL_HEIGHT if figure.is_multiple else _CHART_HEIGHT
    canvas.set_size_inches(width, height + legend_rows * _LEGEND_ROW)
    return canvas


def _draw_chart(canvas: Canvas, axes: Axes, chart: Chart, room: int) -> None:
    """``room`` is how many characters fit along the x axis."""
    axes.set_xscale("log" if chart.x.kind == "log" else "linear")
    axes.set_yscale("log" if chart.y.kind == "log" else "linear")
    colours = _colours(chart.colours, chart.diverging) if chart.colours else None
    for order, layer in enumerate(chart.layers):
        _draw_layer(axes, layer, chart.x.kind == "datetime", colours).set_zorder(1 + order / len(chart.layers))
    axes.autoscale_view()
    if chart.x.ends:
        axes.set_xlim(*chart.x.ends)
    if chart.y.ends:
        axes.set_ylim(*chart.y.ends)
    _label_axis(axes.xaxis, chart.x, most_ticks=min(6, room // 6))
    _label_axis(axes.yaxis, chart.y, most_ticks=5)
    if _characters(axes.xaxis) > room:  # The labels would overlap.
        for label in axes.get_xticklabels():
            label.set(rotation=35, horizontalalignment="right", rotation_mode="anchor")
    if colours and chart.colours:
        bar = canvas.colorbar(colours, ax=axes, label=shortened(chart.colours.label, 36), pad=0.02)
        bar.ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.5g}"))
    else:
        axes.spines[["top", "right"]].set_visible(False)


def _characters(axis: Any) -> int:
    """Count how many characters an axis needs, for its labels with a gap after each."""
    low, high = sorted(axis.get_view_interval())
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    return sum(len(label) + 1 for label in axis.get_major_formatter().format_ticks(ticks))


def _colours(scale: Scale, diverging: bool) -> ScalarMappable:
    """The scale's span runs from the bright end to the dark one, and the bar always rises upwards."""
    palette = mpl.colormaps["RdBu_r" if diverging else "viridis_r"]
    if scale.span[0] > scale.span[1]:
        palette = palette.reversed()
    return ScalarMappable(Normalize(min(scale.span), max(scale.span)), palette)


def _label_axis(axis: Any, scale: Scale, most_ticks: int) -> None:
    axis.set_label_text(shortened(scale.label, 40))
    if scale.kind == "datetime":
        axis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=most_ticks + 1))
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        return
    if scale.kind == "log":
        low, high = axis.get_view_interval()
        axis.set_major_locator(ticker.LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
        if high < 4 * low:
            axis.set_major_locator(ticker.MaxNLocator(most_ticks))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    else:
        axis.set_major_locator(ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=scale.whole))
    if scale.labels:
        axis.set_ticks(list(scale.labels), list(scale.labels.values()))
        axis.set_minor_locator(ticker.NullLocator())


def _line_look(style: Style) -> dict[str, Any]:
    width = _POINTS_PER_PIXEL * style.width
    dashes = (0, tuple(length / style.width for length in style.dashes)) if style.dashes else "solid"
    return {"color": to_rgba(style.colour, style.opacity), "linewidth": width, "linestyle": dashes}


def _fill_look(style: Style) -> dict[str, Any]:
    return {
        "facecolor": to_rgba(style.colour, style.opacity),
        "edgecolor": style.outline or style.colour,
        "linewidth": _POINTS_PER_PIXEL * style.width,
    }


def _marker_look(style: Style) -> dict[str, Any]:
    fill = {f"marker{name}": value for name, value in _fill_look(style).items() if name != "linewidth"}
    size = {"markersize": _POINTS_PER_PIXEL * style.size, "markeredgewidth": _POINTS_PER_PIXEL * style.width}
    return {"linestyle": "none", "marker": _MARKERS[style.marker], **fill, **size}


def _in_days(milliseconds: Any) -> np.ndarray:
    """A chart counts dates in milliseconds since 1970, and Matplotlib in days since an epoch that a user can set."""
    return np.asarray(milliseconds, float) / _MILLISECONDS_PER_DAY + dates.date2num(np.datetime64("1970-01-01"))


def _draw_layer(axes: Axes, layer: Layer, has_dates: bool, colours: ScalarMappable | None) -> Any:
    style = style_of(layer)
    data = dict(layer.data)
    for name in data.keys() & {"x", "x0", "x1", "xs", "left", "right"} if has_dates else ():
        data[name] = [_in_days(values) for values in data[name]] if name == "xs" else _in_days(data[name])
    paths = [np.column_stack(path) for path in zip(data.get("xs", ()), data.get("ys", ()), strict=True)]
    shades = colours.to_rgba(np.asarray(data["value"], float)) if colours and "value" in data else None
    match style.shape:
        case "line":
            return axes.plot(data["x"], data["y"], **_line_look(style))[0]
        case "points" if shades is not None:
            return axes.scatter(data["x"], data["y"], (_POINTS_PER_PIXEL * style.size) ** 2, shades, linewidths=0)
        case "points":
            return axes.plot(data["x"], data["y"], **_marker_look(style))[0]
        case "lines":
            return axes.add_collection(LineCollection(paths, **_line_look(style)))
        case "areas":
            return axes.add_collection(PolyCollection(paths, **_fill_look(style)))
        case "segments":
            ends = np.column_stack([data["x0"], data["y0"], data["x1"], data["y1"]])
            ends = ends[np.isfinite(ends).all(axis=1)]
            return axes.add_collection(LineCollection(list(ends.reshape(-1, 2, 2)), **_line_look(style)))
        case "rectangles":
            outline = ("left", "bottom", "right", "bottom", "right", "top", "left", "top")
            corners = np.column_stack([data[side] for side in outline]).reshape(-1, 4, 2)
            look = _fill_look(style) if shades is None else {"facecolor": shades, "edgecolor": shades, "linewidth": 0.2}
            return axes.add_collection(PolyCollection(list(corners), **look))
        case "verticals":
            return axes.vlines(data["x"], 0, 1, transform=axes.get_xaxis_transform(), **_line_look(style))
        case "horizontals":
            return axes.hlines(data["y"], 0, 1, transform=axes.get_yaxis_transform(), **_line_look(style))


def _key(layer: Layer) -> Any:
    """Make what stands for a layer in the legend."""
    style = style_of(layer)
    if style.shape in ("areas", "rectangles"):
        return Patch(**_fill_look(style))
    if style.shape == "points":
        return Line2D([], [], **_marker_look(style))
    return Line2D([], [], **_line_look(style))


def _add_legend(canvas: Canvas, layers: list[Layer], width: float) -> int:
    """Add one legend below all the panels, and return the number of its rows."""
    keys: dict[str, dict[str, Any]] = {}
    for layer in layers:
        if layer.label:
            keys.setdefault(layer.label, {})[layer.mark] = _key(layer)
    if not keys:
        return 0
    labels = [shortened(label, int(width / _CHARACTER) - 8) for label in keys]
    columns = max(1, int(width / (_CHARACTER * (max(map(len, labels)) + 6))))
    handles: list[Any] = [tuple(by_mark.values()) for by_mark in keys.values()]
    # The texts are set afterwards, since Matplotlib would drop an entry whose label starts with an underscore.
    legend = canvas.legend(handles, ["?"] * len(labels), loc="outside lower center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return math.ceil(len(labels) / columns)
