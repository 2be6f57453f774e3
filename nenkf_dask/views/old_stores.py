"""Warnings about stores of earlier releases, whose results mean something else than they would today."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.varied_paths import indices_of_edition_2
from nenkf_dask.store.metadata import edition_in
from nenkf_dask.store.status import Status
from nenkf_dask.views.calibration import inflates, is_varied
from nenkf_dask.views.ranking import experiment_of, is_twin, swept_paths, values_along


def old_inflation_warnings(dataset: xr.Dataset) -> Iterator[str]:
    """The first release also inflated what no observation touched. Its runs have no normalized innovation."""
    old_runs = dataset["status"].values == Status.DONE
    if "normalized_innovation" in dataset:
        old_runs &= np.isnan(dataset["normalized_innovation"].values) & (dataset["observation_count"].values != 0)
    if old_runs.any() and inflates(dataset) and _may_have_unobserved(dataset):
        yield (
            f"{old_runs.sum():,} of the runs come from an earlier release, which also inflated variables and times "
            "that no observation reached. That may have spoilt them. Run the experiment again with --overwrite."
        )


def _may_have_unobserved(dataset: xr.Dataset) -> bool:
    """Tell whether the experiment has variables or times that no observation may reach."""
    experiment = experiment_of(dataset)

    def is_set(path: str) -> bool:
        return is_varied(dataset, path) or lookup(experiment, path) is not None

    if is_twin(dataset):
        return is_set("filter.localization") and is_set("observations.variables")
    missing = np.isnan(dataset["observations"].values)
    if is_set("filter.localization"):
        observed = set(dataset["observed_variable"].values.tolist())
        return bool(missing.any()) or len(observed) < experiment["model"]["size"]
    return bool(missing.all(axis=1).any())


def old_index_warnings(dataset: xr.Dataset) -> Iterator[str]:
    """Say what the store's indices counted, unless it has been continued since and says so among its own doubts."""
    if edition_in(dataset.attrs) >= 3 or "experiment" not in dataset.attrs:
        return
    axes = [Axis(path, values_along(dataset, name)[path].tolist()) for path, name in swept_paths(dataset).items()]
    sentence = indices_of_edition_2(experiment_of(dataset), axes)
    if sentence and not any(sentence in doubt for doubt in json.loads(dataset.attrs.get("doubts", "[]"))):
        yield f"This store comes from an earlier release. {sentence}"
