"""A drawn plot can show a later state of its own chart, and no other chart."""

import json
from dataclasses import asdict

from nenkf_dask.store.reading import open_store
from nenkf_dask.views.figures.chart import Chart
from nenkf_dask.views.figures.drawing import Drawing
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of


def chart_titled(title, store):
    charts = charts_of(Result(store.stem, open_store(store)))
    return next(chart for chart in charts if chart.title == title)


def test_a_drawing_follows_its_chart_through_json(stores):
    curve = chart_titled("Analysis RMSE against noise.sigma", stores("curve"))
    history = chart_titled("noise.sigma over time, each repeat", stores("estimate"))
    drawing = Drawing(curve, labels=[], is_panel=False)
    sent = json.dumps(asdict(curve), default=lambda array: array.tolist())
    assert drawing.follow(Chart.from_plain(json.loads(sent)))
    assert not drawing.follow(history)
