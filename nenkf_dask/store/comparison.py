"""Compare a store's experiment with another as the two really run: with their defaults, their code and their data."""

import inspect
import json
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS
from nenkf_dask.experiment.document.defaults import DEFAULT_DISTRIBUTION, distribution_name, truth_tables, users_density
from nenkf_dask.experiment.document.paths import Document, changed, leaves, lookup
from nenkf_dask.experiment.document.sampling import prefers_exact_sampling
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.experiment.planning.added_methods import code_of_added_methods
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.sweep.adaptive import DEFAULT_BATCH, is_adaptive
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.grid import read_grid
from nenkf_dask.experiment.sweep.varied_paths import is_twin
from nenkf_dask.isolation import temporary_process
from nenkf_dask.methods.introspection import undecorated
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.models import program
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.editions import changed_meanings
from nenkf_dask.store.files import OccupiedError
from nenkf_dask.store.metadata import edition_in
from nenkf_dask.store.provenance import (
    FORM_ONLY,
    SAMPLE_PATHS,
    SAMPLE_POINTS,
    InputDigests,
    code_label,
    require_python_of,
    stored_code,
    stored_document,
)

# The tables whose keys go to a user's functions, each with the paths that name those functions.
_FUNCTIONS_OF_TABLE = {
    "model": ("model.name", "observations.operator", "observations.distribution"),
    "truth.model": ("truth.model.name", "observations.operator", "observations.distribution"),
    "filter": ("filter.method",),
}

Defaults = dict[str, dict[str, Any]]  # by the digest of a function: the default of each of its parameters


@dataclass(frozen=True)
class Setup:
    """A setup is one of the two experiments that are compared."""

    document: Document
    digests: InputDigests
    grid: list[Axis]
    edition: int

    @classmethod
    def of_plan(cls, plan: Plan) -> "Setup":
        return cls(plan.resolved, InputDigests.of(plan.inputs), plan.grid, plan.inputs.edition)

    @classmethod
    def of_store(cls, store: Contents, plan: Plan) -> "Setup":
        """Read a store in order to compare it with ``plan``. This runs none of the store's code."""
        document = stored_document(store)
        edition = edition_in(store.attributes)
        return cls(document, _digests_like(plan, store), read_grid(document, edition), edition)

    @property
    def varied(self) -> list[str]:
        """These paths are swept or estimated."""
        priors = lookup(self.document, "estimate.prior") or {}
        return [*(axis.path for axis in self.grid), *self.digests.of_settings.get(SAMPLE_PATHS, ()), *priors]

    def as_it_runs(self, defaults: Defaults, completed: Document | None = None) -> dict[str, Any]:
        """Return the settings by path, with all that the truth inherits and the defaults of a user's functions.

        ``completed`` is its document at one point. Without one, what may depend on the point is left as it is written.
        """
        swept = set() if completed else {axis.path for axis in self.grid}
        document = completed or self.document
        has_one_truth = is_twin(document) and swept.isdisjoint(("truth.model.name", "truth.noise.structure"))
        settings = self.settings(changed(document, self._truth(document)) if has_one_truth else document)
        for table, paths in _FUNCTIONS_OF_TABLE.items():
            if swept.isdisjoint(paths) and (has_one_truth or table != "truth.model"):
                of_functions = [defaults.get(settings.get(path, ""), {}) for path in paths]
                for key, value in ChainMap(*of_functions).items():
                    if all(of_function.get(key, value) == value for of_function in of_functions):
                        settings.setdefault(f"{table}.{key}", value)
        return settings

    def _truth(self, document: Document) -> dict[str, Any]:
        written = self.document
        model, noise = truth_tables(written, document.get("truth", {}))
        if any(":" in str(name) for name in values_of(written, "observations.operator")) or users_density(written):
            model = written["model"] | model  # Even a truth of another name observes with these parameters.
        start = dict(written.get("initial", {}))
        for key in ("mean", "std"):  # One that is swept and not written is taken from the middle of the sweep.
            for axis in self.grid:
                if axis.path == f"initial.{key}" and axis.numeric:
                    start.setdefault(key, axis.values[len(axis.values) // 2])
            if f"initial.{key}" in self.digests.of_settings.get(SAMPLE_PATHS, ()):
                start.setdefault(key, self.digests.of_settings[SAMPLE_POINTS])
        name = distribution_name(written)
        keys = DISTRIBUTIONS[name].keys if name in DISTRIBUTIONS else []
        measuring = {"distribution": name} | {key: written["observations"].get(key) for key in keys}
        tables = {"model": model, "noise": noise, "initial": start or None, "observations": measuring}
        return {f"truth.{name}": table for name, table in tables.items()}

    def settings(self, document: Document) -> dict[str, Any]:
        """List the settings outside the sweep that results depend on, by path. Code and data count by their content."""
        removed = dict.fromkeys(("grid", "sample", "resources", *FORM_ONLY), None)
        settings = {path: self.digests.content(value) for path, value in leaves(changed(document, removed))}
        settings |= self.digests.of_settings
        if is_adaptive(self.document):  # Its points depend on all of these.
            table = {"batch": DEFAULT_BATCH, "seed": 0} | self.document["sample"]
            settings |= {path: value for path, value in leaves({"sample": table}) if path != "sample.points"}
            settings |= {f"{key} (of an adaptive sample)": self.document.get(key) for key in ("repeats", "score")}
        settings.setdefault("observations.distribution", DEFAULT_DISTRIBUTION)
        if not prefers_exact_sampling(document, self.edition):
            settings.setdefault("noise.sampling", "random")
        for table in ("model", "truth.model"):  # A longer timeout changes no result, and lets the failed runs go on.
            if settings.get(f"{table}.name", settings.get("model.name")) == program.NAME:
                settings.pop(f"{table}.timeout", None)
        # The order of these paths is that of the store's parameters, so it counts too.
        settings["estimate.prior (its paths)"] = list(document.get("estimate", {}).get("prior", {}))
        return settings

    def sweep(self) -> dict[str, Any]:
        """Return the values of each path of the grid, and the order of those paths, which is that of the dimensions."""
        values = {f"grid.{axis.path}": [self.digests.content(value) for value in axis.values] for axis in self.grid}
        return values | {"grid (its paths, in order)": [axis.path for axis in self.grid]}


def _digests_like(plan: Plan, store: Contents) -> InputDigests:
    """Return a store's digests, with the plan's own for a function that another release has identified in its way.

    Bytecode of another Python cannot be compared with the plan's function of that name, and is refused.
    """
    digests = InputDigests.in_attributes(store.attributes)
    for name, stored in stored_code(store).items():
        namesakes = [code for code in plan.inputs.code.values() if code.pickled and code.function == stored.function]
        if any(code.digest == stored.digest for code in namesakes):
            continue
        same = [code for code in namesakes if stored.digest == code.earlier_digest]
        same += [code for code in namesakes if stored.earlier_digest == code.digest]
        if same:
            digests.of_names[name] = code_label(stored.function, same[0].digest)
        elif namesakes:
            require_python_of(stored, store.path)
    return digests


_known_defaults: Defaults = {}


def default_arguments(inputs: Inputs) -> Defaults:
    """Return the defaults of a user's functions. They hold for a store's functions too, where the code is the same."""
    digests = InputDigests.of(inputs)
    defaults = {}
    with temporary_process():
        for name, code in inputs.code.items():
            key = repr((digests.content(name), code.files.digest))
            if key not in _known_defaults:
                _known_defaults[key] = run_trial(_plain_defaults, code, inputs.keywords[name])
            defaults[digests.content(name)] = _known_defaults[key]
    return defaults


def _plain_defaults(code: UserCode, keywords: list[str] | None) -> dict[str, Any]:
    """Return each parameter's default. One that an experiment could not write is a text that equals nothing else."""
    defaults = {}
    for name, parameter in inspect.signature(undecorated(code.load())).parameters.items():
        if parameter.default is not parameter.empty and (keywords is None or name in keywords):
            is_plain = type(parameter.default) in (bool, int, float, str) and parameter.default == parameter.default
            defaults[name] = parameter.default if is_plain else f"<the default of {code.function}>"
    return defaults


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:

    def shown(value: Any) -> str:
        text = "not set" if value is None else json.dumps(value)
        return text if len(text) < 70 else f"{text[:32]} ... {text[-32:]}"

    paths = [path for path in {**stored, **wanted} if stored.get(path) != wanted.get(path)]
    return [f"  {path}: {shown(stored.get(path))} in the store, {shown(wanted.get(path))} here" for path in paths]


def require_same_experiment(store: Contents, plan: Plan) -> None:
    """Refuse to continue a store with the runs of another experiment."""
    stored = Setup.of_store(store, plan)
    wanted = Setup.of_plan(plan)
    lines = differences(stored.settings(stored.document), wanted.settings(wanted.document))
    if lines:  # One of them may only have written out a default. Finding those takes a process, so it comes second.
        defaults = default_arguments(plan.inputs)
        lines = lines if differences(stored.as_it_runs(defaults), wanted.as_it_runs(defaults)) else []
    lines += differences(stored.sweep(), wanted.sweep())
    if lines:
        reuse = "" if plan.inputs.prediction else f" (with --reuse {store.path} if only points or repeats grew)"
        are_predictions = plan.inputs.prediction and "prediction" in store.attributes
        verdict = "holds a different prediction" if are_predictions else "holds a different experiment"
        raise OccupiedError("\n".join([f"{store.path} {verdict}:", *lines, ""]), more=f"{reuse}, or add --overwrite")
    require_same_rules(store, plan)


def require_one_meaning(store: Path, plan: Plan) -> None:
    """Refuse to mix runs of two editions, if the plan's meaning differs between them."""
    if sentences := changed_meanings(plan):
        raise OccupiedError(
            f"The runs in {store} and the new ones would have the meanings of different releases, so they cannot be "
            f"mixed. {' '.join(sentences)}",
            remedy="Give the store in place of the experiment's file to keep its meaning",
            more=" and start afresh without --reuse",
        )


def require_same_rules(store: Contents, plan: Plan) -> None:
    """Refuse to mix a store's results with those of another edition, or of an added method that has been edited."""
    if edition_in(store.attributes) != plan.inputs.edition:
        require_one_meaning(store.path, plan)
    stored = json.loads(store.attributes.get("added_methods", "{}"))
    edited = [file for file, code in code_of_added_methods(plan).items() if stored.get(file, code) != code]
    if edited:
        raise OccupiedError(
            f"{store.path} was computed with another version of {' and '.join(edited)}, so it can be neither continued "
            "nor reused.",
            remedy="Undo the edit",
            more=", or add --overwrite",
        )
