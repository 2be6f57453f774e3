"""Write a report's figures into a folder, each with its data as CSV. ``captions.csv`` lists them."""

import csv
import io
import os
import re
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from nenkf_dask.errors import InputError, writing
from nenkf_dask.store.files import require_writable, write_whole
from nenkf_dask.views.contents import Content
from nenkf_dask.views.csv_files import spreadsheet_safe
from nenkf_dask.views.figures.figure_data import figure_csv
from nenkf_dask.views.figures.panels import Figure

FORMATS = ("pdf", "svg", "png")

_INDEX = "captions.csv"
_INDEX_HEADER = ["file", "data", "store", "title", "caption"]
_LONGEST_PART = 80  # of a file's name, in bytes


def require_drawable(folder: Path, file_format: str) -> None:
    """Refuse an unknown format, a missing Matplotlib, or a place where no folder can be."""
    if file_format not in FORMATS:
        raise InputError(f"--format should be {', '.join(FORMATS[:-1])} or {FORMATS[-1]}, not {file_format!r}.")
    if find_spec("matplotlib") is None:
        raise InputError("--figures needs Matplotlib, which is the extra called figures. Run: pip install matplotlib")
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} exists and is not a folder. Choose another --figures.")
    require_writable(folder / _INDEX)


def write_figures(contents: Sequence[Content], folder: Path, file_format: str) -> tuple[list[Path], str]:
    """Return the figures' files, and any warning. Nothing is replaced but the files that the folder's index lists."""
    from nenkf_dask.views.figures.printing import render

    index = _read_index(folder)
    ours = {name for row in index.values() for name in row[:2]}
    figures: dict[str, Figure] = {}  # by the stem of their files
    for content in contents:
        for figure in content.figures:
            stem = _unused(f"{_slug(content.result.name)}-{_slug(figure.title)}", figures)
            figures[stem] = figure
            names = [f"{stem}.{file_format}", f"{stem}.csv"]
            texts = (content.result.name, figure.title, _caption(figure))
            index[names[0]] = [*names, *map(spreadsheet_safe, texts)]
            for name in names:
                if os.path.lexists(folder / name) and name not in ours:
                    raise _in_the_way(folder / name)

    listing = io.StringIO()
    csv.writer(listing, lineterminator="\n").writerows([_INDEX_HEADER, *index.values()])
    without_font: set[str] = set()
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # The index comes first, so that the same command can go on after an interruption.
        write_whole(folder / _INDEX, listing.getvalue().encode(errors="replace"))
        for stem, figure in figures.items():
            drawing, lacking = render(figure, file_format)
            without_font |= lacking
            write_whole(folder / f"{stem}.{file_format}", drawing)
            write_whole(folder / f"{stem}.csv", figure_csv(figure).encode(errors="replace"))
    files = [folder / f"{stem}.{file_format}" for stem in figures]
    if not without_font or file_format == "svg":  # Its text is drawn by whatever shows it.
        return files, ""
    return files, (
        f"No font on this machine has {''.join(sorted(without_font))[:40]}, so the figures show boxes there. "
        "Install one that does, such as Noto Sans, or use --format svg."
    )


def _in_the_way(path: Path) -> InputError:
    return InputError(f"{path} exists and was not written by nenkf report. Move it, or choose another --figures.")


def _read_index(folder: Path) -> dict[str, list[str]]:
    """Read the rows of an earlier index, by the figure's file."""
    path = folder / _INDEX
    if not os.path.lexists(path):
        return {}
    try:
        header, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
    except (OSError, ValueError, csv.Error):
        raise _in_the_way(path) from None
    if header != _INDEX_HEADER:
        raise _in_the_way(path)
    return {row[0]: row for row in rows if row}


def _slug(text: str) -> str:
    """Keep letters, digits and hyphens alone, which neither a shell nor LaTeX takes for anything else."""
    words = re.findall(r"[^\W_]+", text.lower())
    return "-".join(words).encode()[:_LONGEST_PART].decode(errors="ignore") or "figure"


def _unused(stem: str, taken: dict[str, Figure]) -> str:
    candidates = (stem, *(f"{stem}-{number}" for number in range(2, len(taken) + 2)))
    return next(candidate for candidate in candidates if candidate not in taken)


def _caption(figure: Figure) -> str:
    of_panels = [f"({chr(ord('a') + i)}) {chart.caption}" for i, chart in enumerate(figure.panels) if chart.caption]
    return " ".join([figure.caption, *of_panels]).strip()
