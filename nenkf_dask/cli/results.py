"""The commands that read stores."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from nenkf_dask.cli import options
from nenkf_dask.errors import InputError

BestOver = Annotated[
    str | None,
    Option(metavar="PATH,PATH", help="Compare the other swept settings, each at its own best values of these."),
]
Score = Annotated[str | None, Option(metavar="NAME", help="Rank by this stored score, such as forecast_crps.")]


def show(
    store: options.Store,
    other: Annotated[Path | None, options.path_argument("[OTHER]", "A store to compare it with.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print a row per run, or per row of --best-over, as CSV.")] = False,
    with_settings: Annotated[bool, Option("--settings", help="Add the fixed settings to the runs of --csv.")] = False,
    best_over: BestOver = None,
    score: Score = None,
) -> None:
    """Print a store's answer, also while its run is under way, or compare two stores."""
    if as_json and as_csv:
        raise InputError("--json and --csv are two forms of output. Choose one.")
    if with_settings and (not as_csv or best_over is not None):
        raise InputError("--settings adds columns to the table of runs. Give --csv with it, and no --best-over.")
    if other is not None:
        if best_over is not None:
            raise InputError("--best-over compares the points of one store. Give one store, or leave it out.")
        _compare(store, other, as_json, as_csv, score)
        return
    from nenkf_dask.store.lock import is_being_written
    from nenkf_dask.store.reading import losses_of, open_store, reading
    from nenkf_dask.views.best_over import parse_paths
    from nenkf_dask.views.csv_files import best_over_csv, runs_csv
    from nenkf_dask.views.declared_scores import ranked
    from nenkf_dask.views.summary import summarize
    from nenkf_dask.views.text import summary_text

    with reading(store):
        dataset = ranked(open_store(store), score)
        if as_csv:
            for loss in losses_of(dataset):
                print(f"Warning: {loss}", file=sys.stderr)
        if as_csv and best_over is None:
            print(runs_csv(dataset, with_settings), end="")
            return
        summary = summarize(dataset, parse_paths(best_over), is_being_written(store))
    if as_csv:
        print(best_over_csv(summary), end="")
    elif as_json:
        print(json.dumps(summary, indent=2), flush=True)
    else:
        print(summary_text(summary), flush=True)


def _compare(first: Path, second: Path, as_json: bool, as_csv: bool, score: str | None) -> None:
    from nenkf_dask.store.reading import losses_of
    from nenkf_dask.views.contents import contents_of
    from nenkf_dask.views.csv_files import stores_csv
    from nenkf_dask.views.two_stores import compare, comparison_text

    if first.resolve() == second.resolve():
        raise InputError(f"{first} and {second} are the same store. Give two, or one alone.")
    contents = contents_of([first, second], score=score, with_figures=False)
    comparison = compare(*contents)
    if as_csv:
        for content in contents:
            for loss in losses_of(content.dataset):
                print(f"Warning: {content.result.name}: {loss}", file=sys.stderr)
        print(stores_csv({content.result.name: content.dataset for content in contents}), end="")
    else:
        print(json.dumps(comparison, indent=2) if as_json else comparison_text(comparison), flush=True)


def report(
    stores: Annotated[list[Path], options.path_argument("STORE...", "Stores that runs wrote.")],
    out: Annotated[Path | None, options.path_option("REPORT.html", "The page to write, which works offline.")] = None,
    figures: Annotated[
        Path | None, options.path_option("DIR", "A folder for a file of each figure, and its data.")
    ] = None,
    file_format: Annotated[
        str | None, Option("--format", metavar="pdf|svg|png", help="Of the files in --figures. [default: pdf]")
    ] = None,
    best_over: BestOver = None,
    score: Score = None,
    title: Annotated[str, Option(metavar="TEXT", help="The page's heading.")] = "nenkf report",
) -> None:
    """Draw the stores' figures, in one HTML page or as files for a journal."""
    if out is None and figures is None:
        raise InputError("Say what to write: --out REPORT.html for a page, --figures DIR for files, or both.")
    from nenkf_dask.views.best_over import parse_paths
    from nenkf_dask.views.report import make_report
    from nenkf_dask.views.terminal import printable

    made = make_report(stores, title, parse_paths(best_over), out, figures, file_format, score)
    for warning in filter(None, [*made._losses(), made._warning]):
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    if out:
        print(printable(f"Wrote {out}."))
    if figures:
        lines = [f"Wrote these figures, each with its data as CSV, and {figures / 'captions.csv'}:"]
        lines += [f"  {file}" for file in made.figures]
        print(printable("\n".join(lines) if made.figures else "These results have nothing to draw yet."))
