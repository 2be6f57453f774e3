"""Gather charts into figures. Three or more of one kind, such as one for each parameter, are small multiples."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from nenkf_dask.views.figures.chart import Chart

_FEWEST_PANELS = 3


@dataclass(frozen=True)
class Figure:
    """A figure is one chart, or several as panels. A panel's caption has only what the figure's does not say."""

    title: str
    caption: str
    panels: list[Chart]

    @property
    def is_multiple(self) -> bool:
        return len(self.panels) > 1


def alike(charts: Iterable[Chart]) -> Iterator[list[Chart]]:
    """Yield each stretch of consecutive charts of one kind."""
    for _, members in groupby(charts, key=lambda chart: chart.group or chart.title):
        yield list(members)


def figures_of(charts: Iterable[Chart]) -> Iterator[Figure]:
    for panels in alike(charts):
        if len(panels) >= _FEWEST_PANELS and panels[0].group:
            yield _multiple(panels[0].group, panels)
        else:
            yield from (Figure(chart.title, chart.caption, [replace(chart, caption="")]) for chart in panels)


def _multiple(title: str, charts: list[Chart]) -> Figure:
    sentences = [re.split(r"(?<=\.) (?=[A-Z])", chart.caption) for chart in charts]
    common = [sentence for sentence in sentences[0] if all(sentence in others for others in sentences)]
    panels = []
    for chart, own in zip(charts, sentences, strict=True):
        panels.append(replace(chart, caption=" ".join(sentence for sentence in own if sentence not in common)))
    return Figure(title, " ".join(common), panels)


def legend_entries(figure: Figure) -> list[list[str]]:
    """List for each panel the labels that no earlier panel has."""
    seen = {""}
    entries = []
    for chart in figure.panels:
        entries.append([label for label in dict.fromkeys(layer.label for layer in chart.layers) if label not in seen])
        seen.update(entries[-1])
    return entries
