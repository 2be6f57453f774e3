"""Charts as Bokeh plots. Heat maps of scores use viridis, which colour-blind readers can read."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh import models, palettes
from bokeh.models.annotations import ColorBar, Legend, LegendItem, Title
from bokeh.plotting import figure

from nenkf_dask.views.figures.chart import Chart, Layer, Scale, shortened
from nenkf_dask.views.figures.hovering import add_hovers
from nenkf_dask.views.figures.panels import Figure, legend_entries
from nenkf_dask.views.figures.styles import INK, style_of

_GLYPHS = {  # the method of a Bokeh figure that draws each shape
    "line": "line",
    "points": "scatter",
    "lines": "multi_line",
    "areas": "patches",
    "segments": "segment",
    "rectangles": "quad",
    "verticals": "vspan",
    "horizontals": "hspan",
}


def _literal(text: str, most: int = 60) -> str:
    """Fit a text on one line of at most ``most`` characters, which Bokeh shows as it is written.

    Bokeh takes some delimiters, such as ``$$``, for the start of mathematics. An invisible word joiner inside each
    delimiter prevents that.
    """
    return re.sub(r"\$(?=\$)|\\(?=[\[(])", lambda match: f"{match[0]}\N{WORD JOINER}", shortened(text, most))


def _columns(layer: Layer) -> dict[str, Any]:
    """Turn a layer's tooltips and data into the columns of a Bokeh data source."""
    columns: dict[str, Any] = {}
    if layer.tips:
        columns["tip"] = list(layer.tips)
    for name, values in layer.data.items():
        if name in ("xs", "ys"):  # These hold an array for each line or patch.
            # Single precision halves the size of many lines. A band may lie over dates, which need double precision.
            dtype = float if layer.mark == "band" else np.float32
            columns[name] = [np.asarray(row, dtype) for row in values]
        else:
            columns[name] = np.asarray(values, float)
    return columns


def _look(layer: Layer) -> dict[str, Any]:
    """Turn a layer's style into the keyword arguments of its glyph."""
    style = style_of(layer)
    if style.shape not in ("points", "areas", "rectangles"):
        dashes = " ".join(map(str, style.dashes)) or "solid"
        return {"line_color": style.colour, "line_alpha": style.opacity, "line_width": style.width, "line_dash": dashes}
    outline = (style.outline or style.colour) if style.width else None
    look = {"fill_color": style.colour, "fill_alpha": style.opacity, "line_color": outline, "line_width": style.width}
    if style.shape == "points":
        look |= {"marker": style.marker, "size": style.size}
    return look


def _style_axis(axis: Any, scale: Scale, is_panel: bool) -> None:
    label = _literal(scale.label, 28 if is_panel else 60)
    axis.update(axis_label=label, axis_label_text_font_style="normal", minor_tick_line_color=None)
    axis.update(axis_label_text_font_size="13px", major_label_text_font_size="12px", axis_label_text_color=INK)
    if is_panel:
        axis.ticker.desired_num_ticks = 4
    if scale.labels:
        axis.ticker = models.FixedTicker(ticks=list(scale.labels))
        axis.major_label_overrides = {position: _literal(text) for position, text in scale.labels.items()}
    elif scale.kind == "log":
        axis.formatter = models.CustomJSTickFormatter(code="return String(Number(tick.toPrecision(3)))")
    elif scale.kind == "linear":
        axis.ticker.min_interval = 1 if scale.whole else 0
        axis.formatter.update(power_limit_high=7, power_limit_low=-4)


def _empty_plot(chart: Chart, is_panel: bool) -> Any:
    """Make a Bokeh figure with the chart's title and axes, and none of its layers yet. It is as wide as its place."""
    options: dict[str, Any] = {"x_axis_type": chart.x.kind, "y_axis_type": chart.y.kind}
    for name, scale in (("x_range", chart.x), ("y_range", chart.y)):
        if scale.ends:
            options[name] = tuple(scale.ends)
    plot: Any = figure(
        title=Title(text=_literal(chart.title), text_color=INK, visible=not is_panel),
        sizing_mode="stretch_width",
        frame_height=170 if is_panel else 280,
        min_border_left=60,
        min_border_right=12,
        tools="pan,box_zoom,reset,save",
        toolbar_inner=True,
        **options,
    )
    plot.toolbar.update(logo=None, autohide=True)
    plot.grid.grid_line_color = None if chart.colours else "#eeeeee"
    _style_axis(plot.xaxis[0], chart.x, is_panel)
    _style_axis(plot.yaxis[0], chart.y, is_panel)
    if sum(len(name) + 2 for name in chart.x.labels.values()) > (28 if is_panel else 52):  # They would overlap.
        plot.xaxis.major_label_orientation = 0.6
    return plot


def _add_layer(plot: Any, layer: Layer, colour_mapper: Any) -> Any:
    """Draw a layer, and return its Bokeh renderer."""
    # Each column feeds the glyph's argument of the same name, except that a heat map's values set the colour.
    look = _look(layer) | {name: name for name in layer.data if name != "value"}
    if "value" in layer.data:
        look["fill_color"] = look["line_color"] = {"field": "value", "transform": colour_mapper}
    draw = getattr(plot, _GLYPHS[style_of(layer).shape])
    return draw(source=models.ColumnDataSource(_columns(layer)), **look)


def _add_colour_bar(plot: Any, scale: Scale, diverging: bool) -> Any:
    """Draw the bar, and return the mapper from values to its colours."""
    palette = palettes.interp_palette(palettes.RdBu11, 255) if diverging else palettes.Viridis256[::-1]
    low = min(scale.span)
    high = max(scale.span)
    if scale.span[0] != low:  # The bar always rises upwards.
        palette = palette[::-1]
    mapper = models.LinearColorMapper(palette=palette, low=low, high=high, nan_color="#00000000")
    bar = ColorBar(color_mapper=mapper, title=_literal(scale.label), width=12, padding=6)
    bar.update(title_text_font_style="normal", major_label_text_font_size="12px", background_fill_color=None)
    plot.add_layout(bar, "right")
    return mapper


def _add_legend(plot: Any, renderers_by_label: dict[str, list[Any]], room: int) -> None:
    """``room`` is about the characters that fit in a line."""
    items = []
    for label, renderers in renderers_by_label.items():
        padded = f"{_literal(label, room - 4)}\N{EM SPACE}"
        items.append(LegendItem(label={"value": padded}, renderers=renderers))
    columns = max(1, room // (max(map(len, renderers_by_label)) + 6))
    legend = Legend(items=items, ncols=columns, location="top_left")
    legend.update(
        border_line_color=None,
        background_fill_color=None,
        label_text_font_size="12px",
        padding=0,
        margin=4,
        spacing=0,
        label_standoff=4,
        label_height=16,
        glyph_height=20,
        glyph_width=24,
        click_policy="hide",
    )
    plot.add_layout(legend, "below")


def plot_of(chart: Chart, labels: Sequence[str], is_panel: bool) -> Any:
    """Draw a chart as a Bokeh figure, whose legend has the entries ``labels``.

    A panel is smaller than a chart that stands alone, and has no title.
    """
    plot = _empty_plot(chart, is_panel)
    colour_mapper = _add_colour_bar(plot, chart.colours, chart.diverging) if chart.colours else None
    renderers = [_add_layer(plot, layer, colour_mapper) for layer in chart.layers]
    add_hovers(plot, chart, renderers)
    renderers_by_label: dict[str, list[Any]] = {}
    for layer, renderer in zip(chart.layers, renderers, strict=True):
        if layer.label in labels:
            renderers_by_label.setdefault(layer.label, []).append(renderer)
    if renderers_by_label:
        _add_legend(plot, renderers_by_label, room=32 if is_panel else 54)
    return plot


def plots_of(shown: Figure) -> list[Any]:
    panels = zip(shown.panels, legend_entries(shown), strict=True)
    return [plot_of(chart, labels, shown.is_multiple) for chart, labels in panels]
