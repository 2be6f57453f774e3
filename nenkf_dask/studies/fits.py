"""A finished fit, as a prediction starts from it: its experiment, its best point, and its parameters."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.provenance import LoadedResults, Origin, stored_document, stored_inputs
from nenkf_dask.store.reading import checked_dataset, losses_of, open_store, reading, store_kind
from nenkf_dask.store.status import Status
from nenkf_dask.strategies.posterior import POSTERIOR
from nenkf_dask.views import ranking
from nenkf_dask.views.adaptive import at_best_points, searches_of
from nenkf_dask.views.declared_scores import ranked
from nenkf_dask.views.estimates import without_runaways
from nenkf_dask.views.summary import summarize


@dataclass(frozen=True)
class Fit:
    """The fields from ``kind`` on go into a :class:`PredictionOrder`, which describes them."""

    plan: Plan
    warnings: list[str]
    document: Document  # as it ran, with its defaults
    kind: str
    point: int
    best: dict[str, Any]
    theta: Array
    difference: str


def read_fit(source: Path | xr.Dataset) -> Fit:
    """Refuse results that are unfinished or damaged, or that have no one best point."""
    name = source if isinstance(source, Path) else LoadedResults.path
    with reading(name):
        dataset = open_store(source) if isinstance(source, Path) else checked_dataset(source)
        _require_finished_fit(dataset, name)
        origin = _origin_of(source, dataset)
        document = stored_document(origin)
        inputs = stored_inputs(origin)
        warnings = summarize(dataset)["warnings"]
        runs, best = _best_runs(dataset, name)
    plan = Plan(document, inputs, search=json.loads(dataset.attrs.get("refine", "null")))
    kind, theta = _parameters(runs, plan, name)
    if not np.isfinite(theta).all(axis=(1, 2)).any() or not (runs["status"] == Status.DONE).any():
        raise InputError(f"{name} has no run to predict from, since all were lost or ran away. nenkf show says why.")
    difference = dataset.attrs.get("compiled_difference", "")
    return Fit(plan, warnings, document, kind, _number_of(runs, plan), best, theta, difference)


def _require_finished_fit(dataset: xr.Dataset, name: Path) -> None:
    if kind := store_kind(dataset):
        raise InputError(f"{name} holds {kind}. Predict from the results of nenkf run or nenkf refine.")
    if "posterior" in dataset and not dataset.sizes.get("draw"):
        raise InputError(f"{name} has no draws along a dimension. Select them with a list, as in isel(draw=[3]).")
    if losses := losses_of(dataset):
        raise InputError(f"{name}: {' '.join(losses)}")
    if pending := int((dataset["status"] == Status.PENDING).sum()):
        raise InputError(f"{name} is not finished: {pending:,} runs are pending. Run its experiment to the end first.")
    if "refine" in dataset.attrs and "outside" not in json.loads(dataset.attrs["refine"]):  # It is written last.
        raise InputError(f"{name} is not finished. Run nenkf refine to the end first.")


def _origin_of(source: Path | xr.Dataset, dataset: xr.Dataset) -> Origin:
    if isinstance(source, Path):
        return Contents(source)
    kept = source.encoding.get(kept_inputs.IN_ENCODING)
    if kept is None and "source" in source.encoding:  # xarray has opened it.
        kept = kept_inputs.read(Path(source.encoding["source"]))
    return LoadedResults(dataset, kept or b"")


def _best_runs(dataset: xr.Dataset, name: Path) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the experiment's own repeats at the best point, and the value of each swept path there."""
    whole = ranked(dataset)
    searches = searches_of(whole)
    compared = at_best_points(whole, searches) if searches else whole
    for dimension, reason in ranking.incomparable(compared).items():
        if compared.sizes[dimension] > 1:
            path = compared[dimension].attrs["path"]
            raise InputError(
                f"{name} has no one best point, because its scores cannot be compared along {path}: {reason}. From "
                f"Python, select a value with a list first, as in results.isel({dimension}=[0])."
            )
    best = ranking.best_point(compared)
    if best is None and ranking.swept_dimensions(compared):
        raise InputError(f"{name} has no best point, since runs were lost at all of them. nenkf show says why.")
    index = best.index if best else {}
    values = ranking.point_at(compared, index)
    for search in searches:
        if search.index == index and search.best is not None:
            runs = search.runs.isel({POINT: search.best})
            return runs, values | ranking.proposed_values(whole.isel(index | {POINT: search.best}))
    return compared.isel(index), values


def _number_of(runs: xr.Dataset, plan: Plan) -> int:
    """Find a point by its labels, since xarray may have sorted or selected them."""
    index = {}
    for axis in plan.axes:
        if axis.dimension not in runs.coords:
            raise InputError(f"The results lack the coordinate {axis.dimension}. Give the store that the run wrote.")
        label = runs[axis.dimension].item()
        index[axis.dimension] = label if axis.is_sampled else axis.labels.index(label)
    return int(np.ravel_multi_index(tuple(index.values()), plan.shape)) if index else 0


def _parameters(runs: xr.Dataset, plan: Plan, name: Path) -> tuple[str, Array]:
    """Return the kind of a fit, and its θ as (repeats, draws, parameters)."""
    repeats = list(range(plan.repeats_per_point))
    has_parameters = set(plan.parameters) <= set(runs["parameter"].values.tolist() if "estimate" in runs else ())
    is_posterior = ranking.setting_at(runs, "estimate.method") == POSTERIOR.name
    has_repeats = sorted(runs["repeat"].values.tolist()) == repeats
    if not (has_repeats and has_parameters) or (is_posterior and "posterior" not in runs):
        raise InputError(f"{name} lacks some of the repeats or the estimates. Give all that the run returned.")
    if not plan.parameters:
        return "sweep" if plan.axes else "filter", np.zeros((len(repeats), 1, 0))
    runs = runs.sel(repeat=repeats, parameter=list(plan.parameters))
    if is_posterior:
        draws = ranking.done(runs, "posterior").dropna("draw", how="all")  # A sweep pads the shorter ones.
        return "posterior", draws.transpose("repeat", "draw", "parameter").values
    return "estimate", without_runaways(runs, "estimate").transpose("repeat", "parameter").values[:, None]
