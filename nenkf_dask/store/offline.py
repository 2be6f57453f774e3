"""The store of an offline fit."""

import json
from pathlib import Path

import zarr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import writing
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.methods.declarations import Output
from nenkf_dask.store import layout
from nenkf_dask.store.files import OccupiedError, is_free, require_writable, whole_folder
from nenkf_dask.store.metadata import stored_attributes
from nenkf_dask.store.status import FORMAT_VERSION

_VARIABLES = (
    Output("a0", "intercept of the fitted forcing"),
    Output("a1", "slope of the fitted forcing"),
    Output("covariance", "covariance of the residuals", ("distance",)),
    Output("covariance_matrix", "covariance of the residuals", ("variable", "other_variable")),
)


def holds_fit(out: Path, record: Document) -> bool:
    """Tell whether ``out`` holds the fit whose settings are ``record``. If not, it has to be free and writable."""
    if is_free(out):
        require_writable(out)
        return False
    if json.loads(stored_attributes(out).get("fit", "null")) != record:
        raise OccupiedError(f"{out} exists and is not this offline fit.")
    return True


def write_fit(out: Path, record: Document, fit: dict[str, Array]) -> None:
    """Write the store, whole or not at all. ``fit`` has the values of its variables, and some ``NAME_error``."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "kind": "offline",
        "versions": layout.versions(),
        "fit": json.dumps(record),
    }
    size = len(fit["covariance_matrix"])
    lengths = {"distance": len(fit["covariance"]), "variable": size, "other_variable": size}
    with writing(out), whole_folder(out) as draft:
        group = zarr.create_group(draft, attributes=attributes)
        for variable in _VARIABLES:
            error = f"{variable.name}_error"
            descriptions = {variable.name: variable.description, error: f"standard error of the {variable.description}"}
            for name in descriptions.keys() & fit.keys():
                layout.add_values(group, name, variable.dimensions, fit[name], long_name=descriptions[name])
        for name, length in lengths.items():
            layout.add_values(group, name, (name,), range(length), long_name=name.replace("_", " "))
        layout.consolidate(draft)
