"""What other stores add to a store's figures: their estimates, their best points, and an offline fit."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from nenkf_dask.experiment.document.defaults import truth_tables
from nenkf_dask.experiment.document.paths import leaves, overlap
from nenkf_dask.views.figures.result import Estimates, Reference, Result
from nenkf_dask.views.ranking import Best, swept_paths
from nenkf_dask.views.wording import point_text


def _system_settings(result: Result, varied: set[str]) -> dict[str, Any]:
    """Return the settings of the model, the truth and the observations, without those of the model that are varied."""
    experiment = result.experiment
    attributes = result.dataset.attrs
    tables = {name: experiment.get(name) or {} for name in ("model", "noise")}
    settings = {path: value for path, value in leaves(tables) if not any(overlap(path, other) for other in varied)}
    digest = attributes["observations_digest"]
    if digest:
        settings["observations"] = digest
    else:
        model, noise = truth_tables(experiment, experiment.get("truth", {}))
        twin = {"truth": {"model": model, "noise": noise}, "observations": experiment["observations"]}
        settings.update(leaves(twin))
    # A user's model is known by its code, wherever its file lies.
    codes = json.loads(attributes["models"])
    for path, value in settings.items():
        if isinstance(value, str) and value in codes:
            settings[path] = (codes[value]["function"], codes[value]["digest"])
    return settings


def _are_paired(grid: Result, estimate: Result) -> bool:
    """Tell whether a grid sweeps what another store estimates, for the same model and truth."""
    swept = set(swept_paths(grid.dataset))
    estimated = set(estimate.parameters)
    if not swept & estimated:
        return False
    varied = swept | estimated | set(swept_paths(estimate.dataset))
    return _system_settings(grid, varied) == _system_settings(estimate, varied)


def _offline_values(dataset: xr.Dataset) -> dict[str, float]:
    covariances = {f"noise.covariances[{i}]": value for i, value in enumerate(dataset["covariance"].values.tolist())}
    return covariances | {f"model.{name}": float(dataset[name]) for name in ("a0", "a1")}


def _best_as_reference(store_name: str, best: Best) -> Reference:
    numbers = {path: value for path, value in best.point.items() if not isinstance(value, str)}
    label = f"best of {store_name}"
    if best.where:
        label += f" where {point_text(best.where)}"
    return Reference(label, numbers)


def with_overlays(result: Result, others: Sequence[Result]) -> Result:
    """Add the other stores' estimates and reference values to a result.

    A grid and an estimate show each other only if they are paired. An offline fit is offered to every store, and is
    offered every store in turn. Its charts draw those that have covariances.
    """
    estimates: list[Estimates] = []
    references = []
    for other in others:
        if other is result:
            continue
        if other.offline:
            references.append(Reference(f"offline fit, {other.name}", _offline_values(other.dataset), offline=True))
        if other.parameters and (result.offline or _are_paired(result, other)):
            estimates += other.estimates()
        if other.best and (result.offline or _are_paired(other, result)):
            references.append(_best_as_reference(other.name, other.best))
    return replace(result, other_estimates=estimates, references=references)
