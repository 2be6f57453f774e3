"""The figures of the job that a browser shows. They are updated in place if possible, to keep the reader's zoom."""

from dataclasses import dataclass
from html import escape
from typing import Any

from bokeh.models import Column, Row
from bokeh.models.widgets import Div

from nenkf_dask.views.figures.chart import Chart
from nenkf_dask.views.figures.drawing import Drawing, drawings_of
from nenkf_dask.views.figures.panels import Figure, figures_of

# These are the sizes that the report has.
_FIGURES = {"flex-wrap": "wrap", "gap": "16px"}
_FIGURE = ":host { flex: 1 1 420px !important; min-width: 0 !important; }"
_MULTIPLE = ":host { flex: 1 1 100% !important; min-width: 0 !important; }"
_PANELS = {"display": "grid", "grid-template-columns": "repeat(auto-fit, minmax(min(100%, 250px), 1fr))", "gap": "8px"}


def _small_text(**styles: str) -> Div:
    look: Any = {"font-size": "13px", "color": "#555", "overflow-wrap": "anywhere", **styles}
    return Div(disable_math=True, sizing_mode="stretch_width", styles=look)


@dataclass(frozen=True)
class _Drawn:
    """A figure on the page."""

    drawings: list[Drawing]
    caption: Div
    column: Column

    def follow(self, figure: Figure) -> bool:
        """Show a later state of the figure. False if it has to be drawn anew."""
        return len(figure.panels) == len(self.drawings) and all(map(Drawing.follow, self.drawings, figure.panels))


def _draw(figure: Figure) -> _Drawn:
    drawings = drawings_of(figure)
    for drawing in drawings:
        drawing.plot.border_fill_color = None
    caption = _small_text()
    plots = [drawing.plot for drawing in drawings]
    children: list[Any] = [*plots, caption]
    if figure.is_multiple:
        heading = _small_text(color="#222")
        heading.text = f"<b>{escape(figure.title)}</b>"
        styles: Any = _PANELS
        children = [heading, Row(children=plots, sizing_mode="stretch_width", styles=styles), caption]
    column = Column(children=children, stylesheets=[_MULTIPLE if figure.is_multiple else _FIGURE])
    return _Drawn(drawings, caption, column)


class Gallery:
    """``layout`` goes into the page."""

    def __init__(self) -> None:
        styles: Any = _FIGURES
        self.layout = Row(sizing_mode="stretch_width", styles=styles)
        self._drawn: dict[str, _Drawn] = {}

    def show(self, charts: list[Chart], is_same_job: bool) -> None:
        """Replace what is shown."""
        earlier = self._drawn if is_same_job else {}
        self._drawn = {}
        for figure in figures_of(charts):
            name = f"{figure.title} {figure.panels[0].x.label}"
            drawn = earlier.get(name)
            if drawn is None or not drawn.follow(figure):
                drawn = _draw(figure)
            drawn.caption.text = escape(figure.caption)
            self._drawn[name] = drawn
        self.layout.children = [drawn.column for drawn in self._drawn.values()]
