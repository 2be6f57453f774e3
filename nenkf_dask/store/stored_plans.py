"""Run an experiment again from its store alone, when its files are gone or lie on another machine."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.experiment.document.paths import SERIES_PATHS, Document, changed, lookup
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.prediction_plan import plan_for
from nenkf_dask.isolation import temporary_process
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.provenance import FORM_ONLY, stored_document, stored_inputs

# The store keeps what was read by these settings, and not the files that it was read from.
_ALREADY_READ = (*SERIES_PATHS, *FORM_ONLY, "observations.simulate", "model.files", "truth.model.files")


def limits_of(plan: Plan) -> Document:
    """Return the settings that may differ from those in a plan's store, since they change no result, by path."""
    paths = ["resources"]
    variant = plan.variants[0]
    if variant.system.model.program:
        paths.append("model.timeout")
    if variant.nature and variant.nature.model.program:
        paths.append("truth.model.timeout")
    return {path: lookup(plan.written, path) for path in paths}


def stored_plan(path: Path, limits: Document | None = None) -> Plan:
    """Return a store's plan, with the ``limits`` of :func:`limits_of` in place of its own."""
    store = Contents(path)
    document = changed(stored_document(store), limits or {})
    search = json.loads(store.attributes.get("refine", "null"))
    with temporary_process():  # An operator is tried in it.
        return plan_for(document, stored_inputs(store), store.attributes["experiment_file"], search)


def with_settings(document: Document, settings: Mapping[str, Any]) -> Document:
    """Return a stored experiment with these paths set. Those that would need its files again are refused."""
    result = changed(document, settings)
    for path in _ALREADY_READ:
        if lookup(result, path) != lookup(document, path):
            raise InputError(f"{path} cannot be changed without the experiment's own files. Run its TOML file.")
    return result


def stored_experiment(path: Path, settings: Mapping[str, Any]) -> tuple[Experiment, Inputs]:
    """Return a store's experiment with these paths set, and the inputs that it needs. No code of the user's is run."""
    store = Contents(path)
    if "refine" in store.attributes:
        raise InputError(f"{path} is the store of a search. Continue it with nenkf refine.")
    if settings and "prediction" in store.attributes:
        raise InputError(
            f"{path} is a prediction, whose settings are fixed. For a scenario, give --set to nenkf predict."
        )
    stored = stored_document(store)
    if settings and "experiment_as_written" in store.attributes:  # Some defaults follow the settings that change.
        stored = json.loads(store.attributes["experiment_as_written"])
    document = with_settings(stored, settings)
    inputs = stored_inputs(store)
    written = json.dumps(document, default=str)
    inputs = replace(  # The settings may have taken some of them out of use.
        inputs,
        code={name: code for name, code in inputs.code.items() if json.dumps(name) in written},
        numbers={name: numbers for name, numbers in inputs.numbers.items() if json.dumps(name) in written},
        sample=inputs.sample if document.get("sample") == stored.get("sample") else {},
    )
    experiment = Experiment(**document)
    experiment._text = "" if settings else store.attributes["experiment_file"]
    return experiment, inputs
