"""The store of an offline fit."""

import json
from dataclasses import dataclass
from pathlib import Path

import zarr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, writing
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.store import layout
from nenkf_dask.store.files import whole_folder
from nenkf_dask.store.metadata import stored_attributes
from nenkf_dask.store.status import FORMAT_VERSION
from nenkf_dask.store.writer import is_free, require_writable


@dataclass(frozen=True)
class _Variable:
    description: str
    dimensions: tuple[str, ...] = ()


# Some of these have a standard error too, in a variable NAME_error.
_VARIABLES = {
    "a0": _Variable("intercept of the fitted forcing"),
    "a1": _Variable("slope of the fitted forcing"),
    "covariance": _Variable("covariance of the residuals", ("distance",)),
    "covariance_matrix": _Variable("covariance of the residuals", ("variable", "other_variable")),
}


def holds_fit(out: Path, record: Document) -> bool:
    """Whether ``out`` holds the fit whose settings are ``record``. If not, it has to be free and writable."""
    if is_free(out):
        require_writable(out)
        return False
    if _stored_record(out) != record:
        raise InputError(f"{out} exists and is not this offline fit. Choose another --out.")
    return True


def _stored_record(path: Path) -> Document | None:
    """The settings of the fit at a path, or None if something else is there."""
    return json.loads(stored_attributes(path).get("fit", "null"))


def write_fit(out: Path, record: Document, fit: dict[str, Array]) -> None:
    """Write the store, whole or not at all. ``fit`` has the values of its variables, by name."""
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
        for name, values in fit.items():
            variable = _VARIABLES[name.removesuffix("_error")]
            description = variable.description
            if name.endswith("_error"):
                description = f"standard error of the {description}"
            layout.add_values(group, name, variable.dimensions, values, long_name=description)
        for name, length in lengths.items():
            layout.add_values(group, name, (name,), range(length), long_name=name.replace("_", " "))
        layout.consolidate(draft)
