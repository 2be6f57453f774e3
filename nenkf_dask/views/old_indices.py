"""Say what the indices in a store of an earlier release mean, where they would mean something else today."""

import json

import xarray as xr

from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.varied_paths import indices_of_edition_2
from nenkf_dask.views.ranking import swept_paths, values_along


def old_index_warnings(dataset: xr.Dataset) -> list[str]:
    """One warning, or none. A store that has been continued since then has it among its own doubts."""
    if dataset.attrs.get("edition", 2) >= 3 or "experiment" not in dataset.attrs:
        return []
    axes = [Axis(path, values_along(dataset, name)[path].tolist()) for path, name in swept_paths(dataset).items()]
    sentence = indices_of_edition_2(json.loads(dataset.attrs["experiment"]), axes)
    if not sentence or any(sentence in doubt for doubt in json.loads(dataset.attrs.get("doubts", "[]"))):
        return []
    return [f"This store comes from an earlier release. {sentence}"]
