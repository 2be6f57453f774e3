"""A snapshot of a store as what the browser shows: pieces of HTML, and a Bokeh plot for each chart."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from bokeh.embed import json_item

from nenkf_dask.views import html
from nenkf_dask.views.figures.chart import Chart
from nenkf_dask.views.figures.drawing import plot_of
from nenkf_dask.views.figures.panels import Figure, figures_of, legend_entries


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def results_of(name: str, snapshot: str, earlier: dict[str, Any]) -> dict[str, Any]:
    """Return a job's results as plain data. The plot of a chart that has not changed is taken from ``earlier``."""
    content = json.loads(snapshot)
    known = {panel["version"]: panel["plot"] for figure in earlier.get("figures", ()) for panel in figure["panels"]}
    figures = figures_of(map(Chart.from_plain, content["charts"]))
    return {
        "name": name,
        "version": digest(snapshot),
        "pieces": html.blocks("live_results.html", name=name, **content),
        "figures": [_figure(figure, known) for figure in figures],
    }


def _figure(figure: Figure, known: dict[str, Any]) -> dict[str, Any]:
    panels = []
    for chart, labels in zip(figure.panels, legend_entries(figure), strict=True):
        version = digest(json.dumps([asdict(chart), labels, figure.is_multiple]))
        plot = known.get(version) or json_item(plot_of(chart, labels, figure.is_multiple))
        panels.append({"title": chart.title, "caption": chart.caption, "version": version, "plot": plot})
    return {"title": figure.title, "caption": figure.caption, "panels": panels}
