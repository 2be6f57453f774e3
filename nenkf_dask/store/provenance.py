"""A store keeps its experiment's inputs, so that it can be compared with another experiment, or run again alone."""

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from zarr.storage import LocalStore

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.added_methods import code_of_added_methods
from nenkf_dask.experiment.defaults import FILE_OPTIONS, static_defaults
from nenkf_dask.experiment.grid import read_grid
from nenkf_dask.experiment.inputs import Inputs
from nenkf_dask.experiment.measurements import Measurements
from nenkf_dask.experiment.paths import Document, changed, leaves
from nenkf_dask.experiment.plan import Plan
from nenkf_dask.experiment.sample import sampled_axes
from nenkf_dask.isolation import temporary_process
from nenkf_dask.methods.introspection import digest
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.models import program
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.status import WORK

# These are keys in the result of comparable.
GRID_PATHS = "grid (its paths, in order)"
SAMPLE_POINTS = "sample (its points)"

# How the observations were read does not matter once the numbers are the same.
_FORM_ONLY = {
    "model.time_unit",
    *(f"observations.{key}" for key in ("columns", "error_columns", "station", *FILE_OPTIONS)),
    *(f"inputs.{key}" for key in ("columns", *FILE_OPTIONS)),
}


@dataclass(frozen=True)
class InputArray:
    """One of the arrays in which a store keeps a user's observations."""

    name: str
    dimensions: tuple[str, ...]
    values: Any
    description: str
    attributes: dict[str, str] = field(default_factory=dict)


def input_attributes(inputs: Inputs) -> dict[str, str]:
    """The attributes that hold a user's models and filters, and the digest of a user's observations."""
    records = {}
    for name, code in inputs.code.items():
        record = {name: value for name, value in vars(code).items() if name != "files"}
        record["pickled"] = base64.b64encode(code.pickled).decode()
        record["keywords"] = inputs.keywords[name]
        records[name] = record
    return {
        "models": json.dumps(records),
        "observations_digest": inputs.measurements.digest if inputs.measurements else "",
    }


def measurement_arrays(inputs: Inputs) -> list[InputArray]:
    """The arrays that hold a user's observations. A twin experiment has none."""
    data = inputs.measurements
    if data is None:
        return []
    arrays = [
        InputArray("observations", ("time", "column"), data.values, "observations"),
        InputArray("time", ("time",), data.times, "model time of the observations"),
        InputArray("elapsed", ("time",), data.elapsed, "model time since the first observation, on whole steps"),
        InputArray("column", ("column",), data.columns, "column of the observations"),
        InputArray("observed_variable", ("column",), data.variables, "state variable that the column measures"),
    ]
    if data.errors is not None:
        arrays.append(InputArray("observation_errors", ("time", "column"), data.errors, "each value's own error"))
    if data.dates is not None:
        microseconds = data.dates.astype("datetime64[us]").astype(np.int64)
        attributes = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        arrays.append(InputArray("date", ("time",), microseconds, "date", attributes))
    return arrays


def stored_experiment(group: zarr.Group) -> tuple[Document, Inputs]:
    """A store's experiment with its inputs. No code of the user's is run."""
    attributes: Mapping[str, Any] = group.attrs
    inputs = kept_inputs.load(cast(LocalStore, group.store).root / WORK)
    for name, record in json.loads(attributes["models"]).items():
        inputs.keywords[name] = record.pop("keywords")
        record["pickled"] = base64.b64decode(record["pickled"])
        inputs.code[name] = UserCode(**record, files=inputs.files)
    if attributes["observations_digest"]:
        inputs.measurements = _stored_measurements(group)
    return _with_todays_defaults(json.loads(attributes["experiment"])), inputs


def _stored_measurements(group: Any) -> Measurements:
    """Read back what :func:`measurement_arrays` gave."""
    return Measurements(
        columns=group["column"][...].tolist(),
        variables=group["observed_variable"][...].tolist(),
        times=group["time"][...],
        elapsed=group["elapsed"][...],
        values=group["observations"][...],
        dates=group["date"][...].astype("datetime64[us]") if "date" in group else None,
        errors=group["observation_errors"][...] if "observation_errors" in group else None,
    )


def _with_todays_defaults(document: Document) -> Document:
    """A stored experiment, as this release would write it. The writer may have known fewer keys, or other scores."""
    asked_for = {name: True for name, is_on in document.get("output", {}).items() if is_on}
    return static_defaults(document | {"output": asked_for})


def comparable(document: Document, inputs: Inputs) -> dict[str, Any]:
    """Each setting that results depend on, by path. Code and data count by their content, not by their file's name."""

    def content(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value in inputs.numbers:
            numbers = inputs.numbers[value]
            return f"data {digest(str(numbers.shape), numbers.tobytes())[:12]}"
        code = inputs.code.get(value)
        return f"{code.function} with code {code.digest[:12]}" if code else value

    removed = dict.fromkeys(("grid", "sample", *_FORM_ONLY), None)
    settings = {path: content(value) for path, value in leaves(changed(document, removed))}
    for path, data in (("observations.file", inputs.record), ("inputs.file", inputs.series)):
        if data:
            settings[path] = f"data {data.digest[:12]}"
    for name, file in inputs.files.contents.items():
        settings[f"the file {name}"] = f"data {hashlib.sha256(file).hexdigest()[:12]}"
    for table in ("model", "truth.model"):  # A longer timeout changes no result, and lets the failed runs go on.
        if settings.get(f"{table}.name", settings.get("model.name")) == program.NAME:
            settings.pop(f"{table}.timeout", None)
    axes = read_grid(document)
    for axis in axes:
        settings[f"grid.{axis.path}"] = [content(value) for value in axis.values]
    # The order of these paths is that of the store's dimensions and parameters, so it counts too.
    settings[GRID_PATHS] = [axis.path for axis in axes]
    sampled = sorted(sampled_axes(document, inputs), key=lambda axis: axis.path)
    if sampled:
        settings["sample (its paths)"] = [axis.path for axis in sampled]
        settings[SAMPLE_POINTS] = list(zip(*(axis.values for axis in sampled), strict=True))
    settings["estimate.prior (its paths)"] = list(document.get("estimate", {}).get("prior", {}))
    return settings


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """A line for each setting that differs between two results of :func:`comparable`."""

    def shown(value: Any) -> str:
        text = "not set" if value is None else json.dumps(value)
        return text if len(text) < 70 else f"{text[:32]} ... {text[-32:]}"

    paths = [path for path in {**stored, **wanted} if stored.get(path) != wanted.get(path)]
    return [f"  {path}: {shown(stored.get(path))} in the store, {shown(wanted.get(path))} here" for path in paths]


def require_same_methods(group: zarr.Group, plan: Plan, store: Path) -> None:
    """Refuse to mix a store's results with those of an added method that has been edited since."""
    stored = json.loads(str(group.attrs.get("added_methods", "{}")))
    edited = [file for file, code in code_of_added_methods(plan).items() if stored.get(file, code) != code]
    if edited:
        raise InputError(
            f"{store} was computed with another version of {' and '.join(edited)}, so it can be neither continued nor "
            "reused. Undo the edit, or start afresh: choose another --out, or add --overwrite."
        )


def stored_plan(group: zarr.Group) -> Plan:
    """The plan that a store was made from."""
    search = json.loads(str(group.attrs.get("refine", "null")))
    document, inputs = stored_experiment(group)
    with temporary_process():  # An operator is tried in it.
        return Plan(document, inputs, str(group.attrs["experiment_file"]), search=search)
