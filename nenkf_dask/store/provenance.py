"""A store keeps its experiment's inputs, so that it can be compared with another experiment, or run again alone."""

import base64
import hashlib
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS, declared_names, static_defaults
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.document.schema import EDITION
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.methods.introspection import digest
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.editions import changed_meanings
from nenkf_dask.store.kept_inputs import KEPT_INPUTS
from nenkf_dask.store.metadata import edition_in

if TYPE_CHECKING:
    import xarray as xr

SAMPLE_PATHS = "sample (its paths)"
SAMPLE_POINTS = "sample (its points)"

# How the observations were read does not matter once the numbers are the same.
FORM_ONLY = (
    "model.time_unit",
    *(f"observations.{key}" for key in ("columns", "error_columns", "station", *FILE_OPTIONS)),
    *(f"inputs.{key}" for key in ("columns", *FILE_OPTIONS)),
)
MEASUREMENT_ARRAYS = ("observations", "time", "elapsed", "column", "observed_variable", "observation_errors", "date")


@dataclass(frozen=True)
class FixedArray:
    """An array that is written when the store is made, such as a coordinate or a user's observations."""

    name: str
    dimensions: tuple[str, ...]
    values: Any
    description: str
    attributes: dict[str, str] = field(default_factory=dict)


class LoadedResults:
    """A dataset in the place of its store. ``kept`` is that store's file of inputs, if it is known."""

    path = Path("This dataset")  # as a message names it

    def __init__(self, dataset: "xr.Dataset", kept: bytes) -> None:
        self.attributes = dataset.attrs
        self.kept = kept
        self._dataset = dataset

    def __contains__(self, name: str) -> bool:
        return name in self._dataset.variables

    def read(self, name: str) -> Array:
        return self._dataset[name].values


Origin = Contents | LoadedResults


def code_label(function: str, code_digest: str) -> str:
    return f"{function} with code {code_digest[:12]}"


@dataclass(frozen=True)
class InputDigests:
    """What an experiment's code and data contain, in words that are equal if the contents are."""

    of_names: dict[str, str]  # by the name that the experiment has for a function or for a file of numbers
    of_settings: dict[str, Any]  # by a path, or by other words that a message can show

    @classmethod
    def of(cls, inputs: Inputs) -> "InputDigests":
        of_names = {name: code_label(code.function, code.digest) for name, code in inputs.code.items()}
        for name, numbers in inputs.numbers.items():
            of_names[name] = f"data {digest(str(numbers.shape), numbers.tobytes())[:12]}"
        of_settings: dict[str, Any] = {}
        for path, data in (("observations.file", inputs.record), ("inputs.file", inputs.series)):
            if data:
                of_settings[path] = f"data {data.digest[:12]}"
        for name, file in inputs.files.contents.items():
            of_settings[f"the file {name}"] = f"data {hashlib.sha256(file).hexdigest()[:12]}"
        if inputs.sample:
            paths = sorted(inputs.sample)
            points = np.array([inputs.sample[path] for path in paths], float)
            of_settings[SAMPLE_PATHS] = paths
            of_settings[SAMPLE_POINTS] = f"{points.shape[1]} points, data {digest(points.tobytes())[:12]}"
        if order := inputs.prediction:
            fit = digest(json.dumps(order.best), str(order.theta.shape), order.theta.tobytes())
            of_settings["the fit to predict from"] = f"data {fit[:12]}"
            of_settings |= {"--ahead": order.ahead, "--paths": order.paths}
            of_settings |= {f"--set {path}": value for path, value in order.scenario.items()}
            if order.series:
                of_settings["--set inputs.file"] = f"data {order.series.digest[:12]}"
        return cls(of_names, of_settings)

    @classmethod
    def in_attributes(cls, attributes: Mapping[Any, Any]) -> "InputDigests":
        """Return a store's digests. Format 1 has none, and its only inputs are functions and observations."""
        if "input_digests" in attributes:
            return cls(**json.loads(attributes["input_digests"]))
        digests = cls.of(Inputs(code=_code_in(attributes)))
        if attributes["observations_digest"]:
            digests.of_settings["observations.file"] = f"data {attributes['observations_digest'][:12]}"
        return digests

    def content(self, value: Any) -> Any:
        """Return a setting's value, with the digest in place of the name of a function or a file."""
        return self.of_names.get(value, value) if isinstance(value, str) else value


def input_attributes(inputs: Inputs) -> dict[str, str]:
    records = {}
    for name, code in inputs.code.items():
        record = {key: value for key, value in vars(code).items() if key != "files"}
        record["pickled"] = base64.b64encode(code.pickled).decode()
        record["keywords"] = inputs.keywords[name]
        records[name] = record
    return {
        "models": json.dumps(records),
        "input_digests": json.dumps(vars(InputDigests.of(inputs))),
        "observations_digest": inputs.measurements.digest if inputs.measurements else "",
    }


def measurement_arrays(data: Measurements) -> list[FixedArray]:
    """Return the arrays that hold a user's observations."""
    arrays = [
        FixedArray("observations", ("time", "column"), data.values, "observations"),
        FixedArray("time", ("time",), data.times, "model time of the observations"),
        FixedArray("elapsed", ("time",), data.elapsed, "model time since the first observation, on whole steps"),
        FixedArray("column", ("column",), data.columns, "column of the observations"),
        FixedArray("observed_variable", ("column",), data.variables, "state variable that the column measures"),
    ]
    if data.errors is not None:
        arrays.append(FixedArray("observation_errors", ("time", "column"), data.errors, "each value's own error"))
    if data.dates is not None:
        microseconds = data.dates.astype("datetime64[us]").astype(np.int64)
        attributes = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        arrays.append(FixedArray("date", ("time",), microseconds, "date", attributes))
    return arrays


def stored_measurements(store: Origin) -> Measurements:
    return Measurements(
        columns=store.read("column").tolist(),
        variables=store.read("observed_variable").tolist(),
        times=store.read("time"),
        elapsed=store.read("elapsed"),
        values=store.read("observations"),
        dates=store.read("date").astype("datetime64[us]") if "date" in store else None,
        errors=store.read("observation_errors") if "observation_errors" in store else None,
    )


def stored_document(store: Origin) -> Document:
    """Return a store's experiment, as this release would write it. Its writer may have known other keys or scores.

    A key that the store lacks gets today's default. So where that is not what earlier releases did, the key's earlier
    meaning has to be written in here, before the defaults are.
    """
    if "experiment" not in store.attributes:
        raise InputError(f"{store.path} holds other results than those of an experiment. Give the store of a run.")
    return as_written_today(json.loads(store.attributes["experiment"]))


def as_written_today(document: Document) -> Document:
    asked_for = {name: value for name, value in document.get("output", {}).items() if value}
    return static_defaults(document | {"output": asked_for})


def stored_inputs(store: Origin) -> Inputs:
    """Return all that a store's experiment read, with its edition. No code of the user's is run."""
    inputs = _kept_inputs(store)
    if store.attributes["observations_digest"]:
        inputs = replace(inputs, measurements=stored_measurements(store))
    if InputDigests.of(inputs) != InputDigests.in_attributes(store.attributes):
        raise _lost_inputs(store.path)
    for code in inputs.code.values():
        require_python_of(code, store.path)
    return inputs


def require_python_of(code: UserCode, store: Path) -> None:
    """Refuse a store's function if only another version of Python can run it."""
    try:
        code.require_this_python()
    except InputError as error:
        raise InputError(f"{store} needs another Python. {error}") from None


def stored_code(store: Origin) -> dict[str, UserCode]:
    """Return a store's functions by their names, without their declared files. None of them is run."""
    return _code_in(store.attributes)


def _code_in(attributes: Mapping[str, Any]) -> dict[str, UserCode]:
    codes = {}
    for name, record in json.loads(attributes["models"]).items():
        del record["keywords"]
        record["pickled"] = base64.b64decode(record["pickled"])
        codes[name] = UserCode(**record)
    return codes


def _kept_inputs(store: Origin) -> Inputs:
    try:
        file = store.kept if isinstance(store, LoadedResults) else kept_inputs.read(store.path)
        inputs = kept_inputs.load(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise _lost_inputs(store.path) from None
    document = stored_document(store)
    are_needed = "sample" in document or "inputs" in document or lookup(document, "observations.simulate")
    are_needed = are_needed or "prediction" in store.attributes
    if (are_needed or declared_names(document["model"])) and not file:
        raise _lost_inputs(store.path)
    for name, record in json.loads(store.attributes["models"]).items():
        inputs.keywords[name] = record["keywords"]
    for name, code in stored_code(store).items():
        inputs.code[name] = replace(code, files=inputs.files)
    return replace(inputs, edition=edition_in(store.attributes))


def _lost_inputs(store: Path) -> InputError:
    return InputError(
        f"{store} has lost some of its experiment's inputs, which are in {KEPT_INPUTS} and in its observations. "
        "Copy the whole store again, or run the experiment's own file."
    )


def edition_warnings(plan: Plan) -> list[str]:
    """Say what a plan of an earlier edition means that the same experiment would not mean today."""
    sentences = changed_meanings(plan) if plan.inputs.edition < EDITION else []
    advice = "This store keeps the meaning of the earlier release, and --overwrite gives today's."
    return [f"{sentence} {advice}" for sentence in sentences]
