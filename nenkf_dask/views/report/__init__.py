"""Reports of some stores: one HTML page (``page``), and figures to publish (``figure_files``)."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path

from nenkf_dask.errors import InputError, writing
from nenkf_dask.store.files import require_writable, write_whole
from nenkf_dask.store.reading import losses_of, store_kind
from nenkf_dask.views.contents import Content, Source, contents_of
from nenkf_dask.views.report.figure_files import require_drawable, write_figures
from nenkf_dask.views.report.page import Section, page_html
from nenkf_dask.views.text import summary_text
from nenkf_dask.views.two_stores import compare, comparison_tables

# The start of every report has this line, by which a file is known to be one that may be replaced.
_SIGNATURE = b'<meta name="generator" content="nenkf-dask report">'


@dataclass(frozen=True, repr=False)
class Report:
    """A notebook shows it as the page, and a terminal as the summaries."""

    _sections: Sequence[Section]
    _title: str
    figures: Sequence[Path] = ()  # the files that were drawn
    _warning: str = ""  # about those

    @cached_property
    def _html(self) -> str:
        return page_html(self._sections, self._title)

    def _losses(self) -> list[str]:
        results = [content.result for section in self._sections for content in section.contents]
        return [f"{result.name}: {loss}" for result in results for loss in losses_of(result.dataset)]

    def _repr_html_(self) -> str:
        """The frame keeps the page's styles and scripts apart from the notebook's. The page fits it to its height."""
        return f'<iframe srcdoc="{escape(self._html)}" style="width: 100%; height: 800px; border: 0"></iframe>'

    def __repr__(self) -> str:
        return "\n\n".join(summary_text(content.summary) for section in self._sections for content in section.contents)


def make_report(
    sources: Sequence[Source],
    title: str,
    best_over: Sequence[str],
    out: Path | None,
    figures: Path | None,
    file_format: str | None,
    score: str | None = None,
) -> Report:
    """Write the page ``out`` and the folder ``figures``, where given. Bad input is refused before either is written."""
    if out:
        require_replaceable(out)
    if figures:
        file_format = "pdf" if file_format is None else file_format.lower().lstrip(".")
        require_drawable(figures, file_format)
    elif file_format is not None:
        raise InputError("--format has no effect without --figures, the folder for the figures' files. Add that.")
    if out and figures and figures.resolve().is_relative_to(out.resolve()):
        raise InputError(f"{out} cannot be both the report and a folder for the figures. Choose another --out.")
    contents = contents_of(sources, best_over, score)
    files, warning = write_figures(contents, figures, file_format) if figures and file_format else ([], "")
    report = Report([Section("", contents) if best_over else _with_comparison(contents)], title, files, warning)
    if out:
        write_page(report._html, out)
    return report


def _with_comparison(contents: Sequence[Content]) -> Section:
    """The page of two experiments begins with how they differ."""
    if len(contents) != 2 or any(store_kind(content.dataset) for content in contents):
        return Section("", contents)
    try:
        return Section("", contents, tables=comparison_tables(compare(*contents)))
    except InputError as error:
        return Section("", contents, text=f"The two cannot be compared. {error}")


def _is_report(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _SIGNATURE in file.read(256)
    except OSError:
        return False


def require_replaceable(out: Path) -> None:
    """Refuse a path that cannot be written, or that holds anything but an earlier report."""
    if os.path.lexists(out) and not (out.is_file() and _is_report(out)):
        raise InputError(f"{out} exists and is not a report of nenkf-dask. Choose another --out.")
    require_writable(out)


def write_page(page: str, out: Path) -> None:
    """Write a report whole or not at all. It replaces nothing but an earlier report."""
    require_replaceable(out)
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        write_whole(out.resolve(), page.encode(errors="replace"))
