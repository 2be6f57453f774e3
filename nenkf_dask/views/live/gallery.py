"""The figures of the job that a browser shows. They are updated in place if possible, to keep the reader's zoom."""

from html import escape
from typing import Any

from bokeh.models import Column, Row
from bokeh.models.widgets import Div

from nenkf_dask.views.figures.chart import Chart
from nenkf_dask.views.figures.drawing import Drawing, drawings_of
from nenkf_dask.views.figures.panels import Figure, figures_of

# These are the sizes that the report has.
_FIGURES: Any = {"flex-wrap": "wrap", "gap": "16px"}
_FIGURE = ":host { flex: 1 1 420px !important; min-width: 0 !important; }"
_MULTIPLE = ":host { flex: 1 1 100% !important; min-width: 0 !important; }"
_COLUMNS = "repeat(auto-fit, minmax(min(100%, 250px), 1fr))"
_PANELS: Any = {"display": "grid", "grid-template-columns": _COLUMNS, "gap": "8px"}


def _small_text(**styles: str) -> Div:
    look: Any = {"font-size": "13px", "color": "#555", "overflow-wrap": "anywhere", **styles}
    return Div(disable_math=True, sizing_mode="stretch_width", styles=look)


class _Drawn:
    def __init__(self, figure: Figure) -> None:
        self._drawings = drawings_of(figure)
        plots = [drawing.plot for drawing in self._drawings]
        for plot in plots:
            plot.border_fill_color = None
        self.caption = _small_text()
        children: list[Any] = [*plots, self.caption]
        if figure.is_multiple:
            heading = _small_text(color="#222")
            heading.text = f"<b>{escape(figure.title)}</b>"
            children = [heading, Row(children=plots, sizing_mode="stretch_width", styles=_PANELS), self.caption]
        self.column = Column(children=children, stylesheets=[_MULTIPLE if figure.is_multiple else _FIGURE])

    def follow(self, figure: Figure) -> bool:
        """Show a later state of the figure, unless it has to be drawn anew."""
        return len(figure.panels) == len(self._drawings) and all(map(Drawing.follow, self._drawings, figure.panels))


class Gallery:
    def __init__(self) -> None:
        self.layout = Row(sizing_mode="stretch_width", styles=_FIGURES)
        self._drawn: dict[str, _Drawn] = {}

    def show(self, charts: list[Chart], is_same_job: bool) -> None:
        earlier = self._drawn if is_same_job else {}
        self._drawn = {}
        for figure in figures_of(charts):
            name = f"{figure.title} {figure.panels[0].x.label}"
            drawn = earlier.get(name)
            if drawn is None or not drawn.follow(figure):
                drawn = _Drawn(figure)
            drawn.caption.text = escape(figure.caption)
            self._drawn[name] = drawn
        self.layout.children = [drawn.column for drawn in self._drawn.values()]
