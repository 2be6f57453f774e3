"""The values that a Bokeh plot shows under the pointer."""

from typing import Any

from bokeh import models

from nenkf_dask.views.figures.chart import Chart, Scale, shortened
from nenkf_dask.views.figures.styles import style_of

# For each shape, these are Bokeh's fields that hold its values along x and along y. Two fields are a range's ends.
_FIELDS = {
    "line": (["$snap_x"], ["$snap_y"]),
    "lines": (["$snap_x"], ["$snap_y"]),
    "points": (["@x"], ["@y"]),
    "segments": (["@x0", "@x1"], ["@y0", "@y1"]),
    "rectangles": (["@left", "@right"], ["@top"]),
}
_BACKGROUND = "faint lines"  # Their values would cover those of the line in front of them.


def add_hovers(plot: Any, chart: Chart, renderers: list[Any]) -> None:
    """Show the layers' own tooltips or, if the chart has none, the coordinates of what the pointer is on."""
    drawn = list(zip(chart.layers, renderers, strict=True))
    if any(layer.tips for layer in chart.layers):
        for layer, renderer in drawn:
            if layer.tips:
                plot.add_tools(models.HoverTool(renderers=[renderer], tooltips="@tip", visible=False))
        return
    drawn = [(layer, each) for layer, each in drawn if style_of(layer).shape in _FIELDS and layer.mark != _BACKGROUND]
    x_format = _formatter(chart.x)
    y_format = _formatter(chart.y)
    for layer, renderer in drawn:
        shape = style_of(layer).shape
        x_fields, y_fields = _FIELDS[shape]
        if shape == "segments":  # A whisker has a length along one axis only.
            is_upright = list(layer.data["x0"]) == list(layer.data["x1"])
            x_fields, y_fields = (x_fields[:1], y_fields) if is_upright else (x_fields, y_fields[:1])
        hover = models.HoverTool(
            renderers=[renderer],
            tooltips=[_row(chart.x, x_fields), _row(chart.y, y_fields)],
            formatters=dict.fromkeys(x_fields, x_format) | dict.fromkeys(y_fields, y_format),
            mode="vline" if shape == "line" and len(drawn) == 1 else "mouse",  # A lone line need not be hit exactly.
            line_policy="nearest",
            limit=1,
            visible=False,
        )
        plot.add_tools(hover)


def _row(scale: Scale, fields: list[str]) -> tuple[str, str]:
    """Return a tooltip's label, which Bokeh shows as text, and the template of its value."""
    return shortened(scale.label, 60), " to ".join(f"{field}{{custom}}" for field in fields)


def _formatter(scale: Scale) -> Any:
    if scale.names:
        return models.CustomJSHover(args={"names": list(scale.names)}, code="return names[Math.round(value)] ?? ''")
    if scale.kind == "datetime":
        return models.CustomJSHover(code="return new Date(value).toISOString().slice(0, 16).replace('T', ' ')")
    return models.CustomJSHover(code="return String(Number.isInteger(value) ? value : Number(value.toPrecision(5)))")
