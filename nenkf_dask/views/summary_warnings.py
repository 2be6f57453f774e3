"""The warnings of a summary: what became of the runs, and what casts doubt on the best point."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import xarray as xr

from nenkf_dask.experiment.document.catalogue import SCORES
from nenkf_dask.experiment.document.score_names import split_element
from nenkf_dask.store.logs import POINTER_TO_LOGS
from nenkf_dask.store.status import Status
from nenkf_dask.views.adaptive import adaptive_warnings
from nenkf_dask.views.declared_scores import requested_scores
from nenkf_dask.views.failed_runs import failed_filters
from nenkf_dask.views.fields import mixed_scales_warnings
from nenkf_dask.views.old_stores import old_index_warnings, old_inflation_warnings
from nenkf_dask.views.ranking import done, experiment_of, setting_at
from nenkf_dask.views.setting_limits import is_at_limit
from nenkf_dask.views.text import is_swept


def summary_warnings(dataset: xr.Dataset, summary: dict[str, Any], is_running: bool) -> list[str]:
    warnings = [summary["failures"]["warning"]] if summary["failures"] else []
    warnings += json.loads(dataset.attrs.get("doubts", "[]"))
    pending = summary["runs"]["pending"]
    if pending and not is_running:
        warnings.append(f"The store is not finished: {pending:,} runs are pending.")
    warnings += [*_of_runs(dataset, summary), *_of_scores(dataset, summary)]
    warnings += mixed_scales_warnings(dataset, summary)
    if not (pending and is_running):  # While a grid fills in, its best point is mostly the newest.
        if "best_over" in summary:
            warnings += _of_tuning(dataset, summary)
        else:
            warnings += [*_of_edges(dataset, summary), *_of_sparseness(dataset, summary)]
    if "adaptive" in summary:
        warnings += adaptive_warnings(summary)
    return [*warnings, *old_inflation_warnings(dataset), *old_index_warnings(dataset)]


def _of_runs(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    runs = summary["runs"]
    for status in (Status.DIVERGED, Status.FAILED):
        word = status.name.lower()
        if not runs[word]:
            continue
        reasons = Counter(dataset["reason"].values[dataset["status"].values == status].tolist())
        commonest = max(reasons, key=lambda reason: reasons[reason])
        warning = f"{runs[word]:,} of the runs {word}. {commonest.rstrip('.')}."
        if len(reasons) > 1:
            warning += " The others' reasons may differ, and nenkf show --csv lists them."
        if is_swept(summary):
            warning += " A point with such a run cannot be the best."
        if status == Status.FAILED:
            warning += f" {POINTER_TO_LOGS}"
        yield warning
    if "lost_filters" in dataset:
        count = int((done(dataset, "lost_filters") > failed_filters(dataset)).sum())
        if count:
            yield f"{count:,} of the runs lost inner filters and went on without them. Narrow or bound the prior."


def _of_scores(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    """A mean passes over NaN, so without this a faulty score would be the mean of some runs, or vanish."""
    is_done = dataset["status"] == Status.DONE
    of_side_runs = {output.name: each for each in SCORES.values() if each.terms is None for output in each.outputs}
    blown_up: dict[str, int] = {}
    for score in requested_scores(dataset):
        count = int((dataset[score].isnull() & is_done).sum())
        side_run = of_side_runs.get(split_element(score)[0])
        if count and side_run:
            blown_up[side_run.name] = max(count, blown_up.get(side_run.name, 0))
        elif count:
            yield (
                f"{score} is NaN in {count:,} of the runs that are done, and its mean leaves those out. "
                "One NaN among a score's terms is enough, such as that of a missing observation."
            )
    for name, count in blown_up.items():
        yield (
            f"In {count:,} of the runs that are done, scores of output.{name} are NaN, because the model blew up "
            "without analyses, or nothing was observed at a lead. Their means leave those runs out, and so are too "
            "good. A point with such a run cannot be the best by them."
        )
    if dataset.attrs["score"] == "crps" and "rejected" in dataset and summary["observations"] == "file":
        yield "crps leaves out the rejected observations, so it favours a filter that rejects many. Rank by another."


def _open_edges(dataset: xr.Dataset, best: dict[str, Any]) -> list[str]:
    """Return the paths along which a best point is on an edge that a wider grid could pass."""
    experiment = experiment_of(dataset)
    return [path for path in best["edges"] if not is_at_limit(experiment, path, best["point"][path])]


def _of_edges(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    best_points = [best for best in (summary["best"], *summary["groups"]) if best]
    edges = [path for path in summary["grid"] if any(path in _open_edges(dataset, best) for best in best_points)]
    if edges and "refine" not in summary:
        yield f"The best point is on the grid's edge in {', '.join(edges)}. Widen the grid; --reuse keeps what is done."
    sampled = summary["sample"]["paths"] if "sample" in summary else []
    edges = [path for path in sampled if any(path in best["edges"] for best in best_points)]
    if edges:
        yield f"The best points crowd at an end of the range of {', '.join(edges)}. Better ones may lie beyond it."


def _of_sparseness(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    """A likelihood's peak is often far narrower than the gaps of a sample, whose best point then estimates nothing."""
    is_drawn = "sample" in summary and setting_at(dataset, "sample.range") is not None
    if not (is_drawn and summary["observations"] == "file" and summary["as_good"]):
        return
    if summary["as_good"]["points"] < len(summary["sample"]["paths"]):
        yield (
            "The sample is too sparse to find the likelihood's peak, so its best point may lie far from it. "
            "Narrow the ranges, add points, or estimate these settings with a posterior."
        )


def _of_tuning(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    rows = summary["best_over"]["rows"]
    edges = Counter(path for row in rows for path in _open_edges(dataset, row))
    if edges:
        named = " and ".join(f"{path} ({count:,} of {len(rows):,} rows)" for path, count in edges.items())
        yield f"The best tuning is on the grid's edge in {named}. A wider grid may give those rows a better score."
    lost = sum(row["lost"] > 0 for row in rows)
    if lost:
        yield (
            f"In {lost:,} of the rows, a held-out repeat diverged or failed at the tuning that the others chose. "
            "Their scores are means of the other repeats, and so are too good."
        )
    if summary["observations"] == "file":
        yield (
            "All repeats see the same observations, so a held-out repeat guards only against lucky random draws. "
            "A row with more to tune can still fit those observations better by chance."
        )
