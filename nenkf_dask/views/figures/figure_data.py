"""A figure's data as CSV, with a row for each thing that is drawn."""

from typing import Any

import numpy as np
import pandas as pd

from nenkf_dask.views.csv_files import spreadsheet_safe
from nenkf_dask.views.figures.chart import Chart, Layer, Scale
from nenkf_dask.views.figures.panels import Figure
from nenkf_dask.views.figures.styles import style_of

_COLUMNS = ["x_axis", "y_axis", "series", "shape", "piece", "x", "x_end", "x_name", "y", "y_end", "y_name", "value"]
_RENAMED = {
    "x0": "x",
    "x1": "x_end",
    "y0": "y",
    "y1": "y_end",
    "left": "x",
    "right": "x_end",
    "bottom": "y",
    "top": "y_end",
}


def figure_csv(figure: Figure) -> str:
    """Columns that no row uses are left out."""
    tables = [_rows(chart, layer) for chart in figure.panels for layer in chart.layers]
    table = pd.concat([rows for rows in tables if len(rows)] or [pd.DataFrame(columns=["x", "y"])])
    return table[[name for name in _COLUMNS if name in table]].to_csv(index=False, lineterminator="\n")


def _rows(chart: Chart, layer: Layer) -> pd.DataFrame:
    rows = pd.DataFrame(_numbers(layer), dtype=float)
    rows = rows.dropna(subset=[name for name in ("x", "y", "value") if name in rows])
    if "piece" in rows:
        rows["piece"] = rows["piece"].astype("Int64")
    for name, scale in (("x", chart.x), ("y", chart.y)):
        if scale.names and name in rows:
            rows[f"{name}_name"] = _names(scale, (rows[name] + rows.get(f"{name}_end", rows[name])) / 2)
    if chart.x.kind == "datetime" and "x" in rows:
        rows["x"] = np.datetime_as_string(rows["x"].to_numpy().astype("datetime64[ms]"), unit="s")
    texts = {"x_axis": chart.x.label, "y_axis": chart.y.label, "series": layer.label, "shape": style_of(layer).shape}
    return rows.assign(**{name: spreadsheet_safe(text) for name, text in texts.items()})


def _numbers(layer: Layer) -> dict[str, Any]:
    """A band gives its lower and upper edge at each x, and several lines are told apart by their ``piece``."""
    if "xs" not in layer.data:
        return {_RENAMED.get(name, name): values for name, values in layer.data.items()}
    columns: dict[str, list[float]] = {}
    for piece, (x, y) in enumerate(zip(layer.data["xs"], layer.data["ys"], strict=True)):
        part = {"piece": [piece] * len(x), "x": x, "y": y}
        if layer.mark == "band":  # Its outline runs along the lower edge and back along the upper one.
            half = len(x) // 2
            part = {"x": x[:half], "y": y[:half], "y_end": y[half:][::-1]}
        for name, values in part.items():
            columns.setdefault(name, []).extend(values)
    return columns


def _names(scale: Scale, positions: pd.Series) -> list[str]:
    return [spreadsheet_safe(scale.names[round(position)]) for position in positions]
