"""One browser's page: the table of jobs, and the answer and the figures of the chosen one."""

import json
from collections import Counter
from typing import Any

from bokeh.document import Document
from bokeh.models import Column
from bokeh.models.widgets import Div, Select

from nenkf_dask.scheduling.progress import duration
from nenkf_dask.views import html
from nenkf_dask.views.figures.chart import Chart
from nenkf_dask.views.figures.styles import BLUE
from nenkf_dask.views.live.board import Board, Entry, is_active
from nenkf_dask.views.live.gallery import Gallery

_REFRESH_MILLISECONDS = 500
_NO_SNAPSHOT = '{"answer": {"notes": ["Waiting for the figures."]}, "charts": []}'
_STYLE = f"""
    :host {{ font-size: 14px; }}
    .bk-clearfix {{ width: 100%; }}
    .jobs {{ max-height: 15em; overflow: auto; }}
    .jobs table {{ width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }}
    .jobs th, .jobs td {{ text-align: left; padding: 4px 8px; border-bottom: 1px solid #ddd; }}
    .jobs td:not(:first-child, :last-child) {{ white-space: nowrap; }}
    .jobs td:last-child {{ overflow-wrap: anywhere; }}
    tr.chosen {{ background: #e1eef7; }}
    progress {{ width: 10vw; accent-color: {BLUE}; }}
"""


def _text(**options: Any) -> Div:
    """Make a block of HTML. Whatever a user wrote is escaped before it goes in."""
    return Div(disable_math=True, stylesheets=[_STYLE, html.render("answer.css")], **options)


def _names(entries: dict[str, Entry]) -> dict[str, str]:
    seen = Counter[str]()
    names = {}
    for key, entry in entries.items():
        seen[entry.name] += 1
        number = seen[entry.name]
        names[key] = entry.name if number == 1 else f"{entry.name} ({number})"
    return names


class Page:
    """Fills a document, and keeps it up to date. Until the reader chooses a job, it follows the running ones."""

    def __init__(self, board: Board, document: Document) -> None:
        self._board = board
        self._following = True
        self._automatic_key = ""  # of the job that the page last chose by itself
        self._shown_key = ""
        self._shown_snapshot = ""
        self._gallery = Gallery()
        self._table = _text(name="jobs", sizing_mode="stretch_width")
        self._answer = _text(name="answer", sizing_mode="stretch_width")
        self._choice = Select(title="Show job", name="choice", width=320, visible=False)
        self._choice.on_change("value", self._choose)
        document.title = "Dask: nenkf"
        children: list[Any] = [self._table, self._choice, self._answer, self._gallery.layout]
        document.add_root(Column(children=children, sizing_mode="stretch_width"))
        document.add_periodic_callback(self._refresh, _REFRESH_MILLISECONDS)
        self._refresh()

    def _choose(self, attr: str, old: str, new: str) -> None:
        """Bokeh calls this whenever the chosen job changes, whether the reader or the page itself changed it."""
        if new != self._automatic_key:
            self._following = False

    def _refresh(self) -> None:
        entries = self._board.entries
        if not entries:
            self._table.text = "<p>No job has run on this scheduler yet.</p>"
            return
        newest_first = list(reversed(entries))
        active_first = sorted(newest_first, key=lambda key: not is_active(entries[key].progress))
        chosen = self._choice.value
        if chosen not in entries or self._moves_on(entries[chosen], entries[active_first[0]]):
            chosen = active_first[0]
            self._automatic_key = chosen
        names = _names(entries)
        self._choice.update(options=list(names.items())[::-1], value=chosen, visible=True)
        jobs = [(names[key], entries[key].progress, key == chosen) for key in active_first]
        self._table.text = html.render("jobs.html", jobs=jobs, duration=duration)
        entries[chosen].watch()
        if chosen != self._shown_key or entries[chosen].snapshot != self._shown_snapshot:
            self._show(chosen, entries[chosen].snapshot)

    def _moves_on(self, shown: Entry, candidate: Entry) -> bool:
        return self._following and not is_active(shown.progress) and is_active(candidate.progress)

    def _show(self, key: str, snapshot: str) -> None:
        content = json.loads(snapshot or _NO_SNAPSHOT)
        self._answer.text = html.render("answer.html", answer=content["answer"])
        self._gallery.show([Chart.from_plain(chart) for chart in content["charts"]], is_same_job=key == self._shown_key)
        self._shown_key = key
        self._shown_snapshot = snapshot
