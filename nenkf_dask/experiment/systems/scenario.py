"""A prediction's ``--set``: other parameters or inputs of the model, which hold beyond the record."""

from typing import Any

import numpy as np

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.catalogue import MODELS
from nenkf_dask.experiment.document.faults import explained
from nenkf_dask.experiment.document.paths import Document, changed, lookup, split_index
from nenkf_dask.experiment.sweep.axis import is_number
from nenkf_dask.experiment.systems.model_tables import parameters_of_model
from nenkf_dask.experiment.systems.prediction import Scenario
from nenkf_dask.experiment.systems.variants import Variant, build_variant


def build_scenario(changes: Document, written: Document, document: Document, fit: Variant, inputs: Inputs) -> Scenario:
    """Build the ``fit`` again with some ``changes`` to its complete ``document``, and with the forecast's inputs."""
    for path, value in changes.items():
        _require_parameter(path, value, document, inputs)
    changes = {path: _as_in_the_fit(path, value, fit) for path, value in changes.items()}
    with explained(before="--set: "):
        variant = build_variant(written, changed(document, changes), 0, inputs, dict(inputs.outputs))
    system = variant.system
    if system.model.variables != fit.system.model.variables:
        raise InputError("--set would change the number of the model's variables, which the forecast has to keep.")

    slots = variant.settings.slots
    fitted_place = np.full(len(variant.settings.values), -1)
    for path, slot in fit.settings.slots.items():
        if path in slots and slots[path].count == slot.count:
            fitted_place[slots[path].places] = np.r_[slot.places]
    for path in changes:
        if split_index(path)[0] in slots:
            fitted_place[variant.settings.slot_of(path, "--set").places] = -1
    places = np.flatnonzero(fitted_place >= 0)
    return Scenario(
        model=system.model,
        noise=system.noise,
        network=system.network,
        distribution=system.distribution,
        filter=system.filter,
        values=variant.settings.values,
        places=places,
        fitted_places=fitted_place[places],
    )


def _require_parameter(path: str, value: Any, document: Document, inputs: Inputs) -> None:
    name, _ = split_index(path)
    table, _, key = name.partition(".")
    model = document["model"]
    known = [f"model.{parameter}" for parameter in parameters_of_model(model)]
    is_parameter = table == "model" and "." not in key and key in parameters_of_model(model | {key: model.get(key)})
    if inputs.series and table == "model" and key in inputs.series.names:
        raise InputError(
            f"--set {path}: that is one of the inputs. Give another file of them as inputs.file.", key=path
        )
    # A function that takes any keyword, and a program, would pass over a misspelt one.
    takes_any = model["name"] not in MODELS and inputs.keywords.get(model["name"]) is None
    if not is_parameter or (takes_any and lookup(document, name) is None):
        advice = suggest(path, [*known, *["inputs.file"] * ("inputs" in document)]) if known else ""
        raise InputError(
            f"--set {path}: a scenario changes a parameter of the model or inputs.file, and this is neither. "
            f"{advice}".rstrip(),
            key=path,
        )
    if value is None:
        raise InputError(f"--set {path} needs a value for the forecast.", key=path)


def _as_in_the_fit(path: str, value: Any, fit: Variant) -> Any:
    """A continuous setting stays one, even if its new value is written as a whole number."""
    is_continuous = split_index(path)[0] in fit.settings.slots
    if is_continuous and isinstance(value, list):
        return [_as_in_the_fit(path, element, fit) for element in value]
    if is_continuous and not is_number(value):
        raise InputError(f"--set {path} should be a number, not {value!r}.", key=path)
    return float(value) if is_continuous else value
