"""Read the stores or datasets of a report or a comparison, and work out the summary and the figures of each."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.faults import explained
from nenkf_dask.store.lock import is_being_written
from nenkf_dask.store.reading import checked_dataset, open_store, reading, store_kind
from nenkf_dask.views.best_over import tuned_dimensions
from nenkf_dask.views.declared_scores import ranked
from nenkf_dask.views.figures.panels import Figure, figures_of
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of
from nenkf_dask.views.summary import summarize

Source = Path | xr.Dataset


@dataclass(frozen=True)
class Content:
    dataset: xr.Dataset  # with all the runs
    result: Result
    summary: dict[str, Any]
    figures: list[Figure]


def contents_of(
    sources: Sequence[Source], best_over: Sequence[str] = (), score: str | None = None, with_figures: bool = True
) -> list[Content]:
    """A store that is named twice is shown once. ``best_over`` applies to those that can be tuned over its paths."""
    distinct = {source.resolve() if isinstance(source, Path) else id(source): source for source in sources}
    sources = list(distinct.values())
    datasets = []
    for source in sources:
        with _reading(source):
            dataset = open_store(source) if isinstance(source, Path) else checked_dataset(source)
            with explained(before=f"{source}: " if isinstance(source, Path) and len(sources) > 1 else ""):
                datasets.append(ranked(dataset, score) if not store_kind(dataset) else dataset)
    are_tuned = [_can_be_tuned(dataset, best_over) for dataset in datasets]
    if not any(are_tuned):
        are_tuned = [True] * len(datasets)  # The first summary then says what is wrong.
    tuned_paths = [best_over if is_tuned else () for is_tuned in are_tuned]
    results = list(map(Result.of, _names(sources), datasets, tuned_paths))
    contents = []
    for source, dataset, result in zip(sources, datasets, results, strict=True):
        with _reading(source):
            is_running = isinstance(source, Path) and is_being_written(source)
            summary = summarize(dataset, result.best_over, is_running)
            figures = list(figures_of(charts_of(result, results))) if with_figures else []
            contents.append(Content(dataset, result, summary, figures))
    return contents


def _can_be_tuned(dataset: xr.Dataset, paths: Sequence[str]) -> bool:
    try:
        return bool(paths and tuned_dimensions(dataset, paths))
    except InputError:
        return False


def _reading(source: Source) -> AbstractContextManager[None]:
    return reading(source if isinstance(source, Path) else "A dataset")


def _names(sources: Sequence[Source]) -> list[str]:
    """Find the shortest endings of the paths that tell them apart. A dataset is known by its place in the list."""
    split_paths = []
    for number, source in enumerate(sources, 1):
        if isinstance(source, Path):
            split_paths.append(Path(os.path.abspath(source).removesuffix(".zarr")).parts)
        else:
            split_paths.append((f"results {number}" if len(sources) > 1 else "results",))
    for depth in range(1, max(map(len, split_paths), default=0) + 1):
        names = ["/".join(parts[-depth:]) for parts in split_paths]
        if len(set(names)) == len(names):
            return names
    return [f"{parts[-1]} ({number})" for number, parts in enumerate(split_paths, 1)]
