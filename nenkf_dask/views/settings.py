"""The settings with which a store's runs were made, by path. Code and data count by their content."""

from typing import Any

import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.defaults import complete
from nenkf_dask.experiment.document.paths import changed, leaves, lookup, overlap
from nenkf_dask.experiment.document.sampling import with_sampling
from nenkf_dask.experiment.sweep.grid import read_grid
from nenkf_dask.store.comparison import Setup
from nenkf_dask.store.metadata import edition_in
from nenkf_dask.store.provenance import InputDigests, as_written_today
from nenkf_dask.views.ranking import experiment_of, is_twin, proposed_values, varied_paths


def fixed_settings(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the settings that are neither swept nor estimated, as the experiment has them.

    A list stays as it is written if only some of its elements vary. What a twin's truth keeps of a setting that varies
    comes under the truth's path.
    """
    document = changed(experiment_of(dataset), {"grid": None, "sample": None})
    varied = varied_paths(dataset)
    settings = dict(leaves(document))
    of_truth = [f"truth.{path}" for path in varied if path.startswith(("model.", "noise."))]
    if of_truth and is_twin(dataset):
        for path, value in _setup_of(dataset).as_it_runs({}).items():
            if any(overlap(path, other) for other in of_truth):
                settings.setdefault(path, value)
    return {path: value for path, value in settings.items() if path not in varied}


def settings_at(point: xr.Dataset) -> dict[str, Any]:
    """Return the settings of the runs at one point, with all that the truth inherits."""
    setup = _setup_of(point)
    document = setup.document
    edition = setup.edition
    swept = {array.attrs["path"]: array.item() for array in point.coords.values() if "path" in array.attrs}
    swept |= proposed_values(point)
    for axis in setup.grid:  # A coordinate has a list as its text.
        if swept.get(axis.path) not in axis.labels:
            raise InputError(f"These results do not say at which of its values of {axis.path} they were run.")
        swept[axis.path] = axis.values[axis.labels.index(swept[axis.path])]
    elements = {path: value for path, value in swept.items() if "[" in path}
    whole = {path: value for path, value in swept.items() if path not in elements}
    if is_twin(point):  # There the first ensemble's keys are the truth's too, whatever is written.
        setup = Setup(changed(document, _of_table("initial", whole)), setup.digests, setup.grid, edition)
    has_file = "file" in document["observations"]
    at_point = changed(document, {"grid": None, "sample": None, **whole})
    at_point = complete(at_point, at_point.get("cycles", 1) if has_file else None)
    settings = setup.as_it_runs({}, with_sampling(at_point, setup.varied, edition)) | elements
    settings |= dict.fromkeys(lookup(document, "estimate.prior") or {}, "estimated")
    of_the_search = ("sample", "estimate.prior (", "repeats (", "score (")
    return {path: value for path, value in settings.items() if not path.startswith(of_the_search)}


def _setup_of(dataset: xr.Dataset) -> Setup:
    document = as_written_today(experiment_of(dataset))
    edition = edition_in(dataset.attrs)
    return Setup(document, InputDigests.in_attributes(dataset.attrs), read_grid(document, edition), edition)


def _of_table(table: str, settings: dict[str, Any]) -> dict[str, Any]:
    return {path: value for path, value in settings.items() if path.startswith(f"{table}.")}
