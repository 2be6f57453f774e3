"""One HTML page with the answers, figures and experiments of some stores. It needs no network."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tomli_w
from bokeh.core.types import ID
from bokeh.embed import json_item
from bokeh.resources import Resources

from nenkf_dask import __version__
from nenkf_dask.views import html
from nenkf_dask.views.answer import Answer, TextTable, answer_of
from nenkf_dask.views.contents import Content
from nenkf_dask.views.figures.drawing import plots_of
from nenkf_dask.views.figures.panels import Figure
from nenkf_dask.views.ranking import experiment_of
from nenkf_dask.views.text import summary_text


@dataclass(frozen=True)
class Section:
    """A section's stores are laid over one another's figures, after a plain text and some tables."""

    title: str
    contents: Sequence[Content]
    text: str = ""  # a blank line starts a paragraph
    tables: Sequence[TextTable] = ()


@dataclass(frozen=True)
class _Article:
    name: str
    answer: Answer
    summary: str  # as the terminal has it
    figures: list[tuple[Figure, list[str]]]  # each with the ids of the elements that Bokeh draws its panels in
    experiment_file: str  # as the user wrote it; empty if there was no file
    resolved_experiment: str  # as it ran, with all defaults
    versions: str


def _draw(figure: Figure, plots: list[Any]) -> list[str]:
    """Append a figure's plots to those of the whole page, and return their ids."""
    ids = []
    for plot in plots_of(figure):
        ids.append(f"plot-{len(plots) + 1}")
        # Each plot is a Bokeh document of its own, because one document for all of them is slower.
        plots.append(json_item(plot, ID(ids[-1])))
    return ids


def _article(content: Content, plots: list[Any]) -> _Article:
    attributes = content.result.dataset.attrs
    versions = json.loads(attributes["versions"])
    return _Article(
        name=content.result.name,
        answer=answer_of(content.summary),
        summary=summary_text(content.summary),
        figures=[(figure, _draw(figure, plots)) for figure in content.figures],
        experiment_file=attributes.get("experiment_file", ""),
        resolved_experiment=tomli_w.dumps(experiment_of(content.result.dataset)),
        versions=", ".join(f"{name} {number}" for name, number in versions.items()),
    )


def page_html(sections: Sequence[Section], title: str) -> str:
    """Bokeh's JavaScript is put into the page."""
    plots: list[Any] = []
    chapters = [(section, [_article(content, plots) for content in section.contents]) for section in sections]
    library = ""
    if plots:
        library = Resources(mode="inline", components=["bokeh"], log_level="warn").render_js()
    return html.render("report.html", title=title, chapters=chapters, plots=plots, library=library, version=__version__)
