"""Fill in the defaults that depend on other settings, and refuse settings that would have no effect."""

from collections.abc import Iterable, Mapping
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.catalogue import (
    DISTRIBUTIONS,
    ESTIMATE_METHODS,
    ESTIMATORS,
    FILTERS,
    MODELS,
    NOISES,
    OPERATORS,
)
from nenkf_dask.experiment.document.faults import missing, no_effect
from nenkf_dask.experiment.document.fields import field_count
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.document.schema import Root
from nenkf_dask.experiment.document.validation import refuse_keys, validated, values_of
from nenkf_dask.filters.static import STATIC_STATES
from nenkf_dask.methods.declarations import Method
from nenkf_dask.strategies.posterior import POSTERIOR

DEFAULT_OPERATOR = "direct"
DEFAULT_DISTRIBUTION = "gaussian"
FILE_OPTIONS = ("time", "missing", "fill_check", "date_format", "day_first", "decimal", "encoding")
PER_VARIABLE = ("noise.sigma", "truth.noise.sigma", "initial.std", "filter.lower", "filter.upper")

_DEFAULT_CYCLES = 1000
_NEED_A_FILE = [f"observations.{key}" for key in ("columns", "error_columns", "station", "simulate", *FILE_OPTIONS)]
_WITHOUT_FILE = "without observations.file"
_GIVEN_BY_A_FILE = ("observations.every", "observations.variables")


def static_defaults(document: Document) -> Document:
    checked = validated(Root, changed(document, {"grid": None}))
    return changed(checked.model_dump(exclude_none=True), {"grid": document.get("grid")})


def with_checks_of_fit(document: Document) -> Document:
    """A posterior keeps its innovations, from which the report checks the fit, unless the experiment says otherwise."""
    if POSTERIOR.name not in values_of(document, "estimate.method"):
        return document
    return _filled(document, {"output.innovations": True})


def complete(document: Document, observation_times: int | None) -> Document:
    """Return one grid point's document with every default written out. ``observation_times`` is None without a file."""
    document = static_defaults(document)
    document["model"] = complete_model(document["model"])
    document = _complete_observations(document, observation_times)
    document = _complete_filter(document)
    if "noise" in document:
        document["noise"] = complete_noise(document["noise"], document["model"], "noise")
    else:
        _refuse(document, ["filter.update_noise"], "without [noise]")
    if "estimate" in document:
        document["estimate"] = _complete_estimate(document)
    return document


def complete_model(model: Document) -> Document:
    built_in = MODELS.get(model.get("name", ""))
    if built_in is None:
        return model
    return {"name": built_in.name, "size": built_in.size, "dt": built_in.dt, **built_in.defaults, **model}


def default_steps_between_observations(model: Document) -> int:
    built_in = MODELS.get(model.get("name", ""))
    if built_in is None:
        return 1
    return built_in.steps_between_observations(model)


def complete_noise(noise: Document, model: Document, path: str) -> Document:
    if not _takes_noise(model):
        raise InputError(f"[{path}] has no effect: {model['name']} has no noise. Remove the table.", key=path)
    noise = {"structure": "isotropic", "phi": default_phi(model), **noise}
    return _with_defaults_of(noise["structure"], NOISES, noise, path, "structure")


def truth_tables(written: Document, truth: Document) -> tuple[Document, Document | None]:
    """Return the nature run's model and noise: those that are written, under the overrides of ``[truth]``."""
    written_model = complete_model(written["model"])
    model = truth.get("model", {})
    if model.get("name", written_model.get("name")) == written_model.get("name"):
        model = written_model | model
    elif model["name"] not in MODELS:
        model = {key: written_model[key] for key in ("size", "dt") if key in written_model} | model
    model = complete_model(model)

    _refuse({"truth": truth}, ["truth.noise.sampling"], "on the truth, which is a single member")
    if lookup(written, "noise.sampling"):  # It is a setting of the filters, and says nothing of the truth's noise.
        inheritable = changed(written["noise"], {"sampling": None})
        written = changed(written, {"noise": inheritable or None})
    inherits_noise = "noise" in written and _takes_noise(model)
    if "noise" not in truth and not inherits_noise:
        return model, None
    overrides = truth.get("noise", {})
    inherited = {"phi": default_phi(written_model), **written["noise"]} if "noise" in written else {}
    if "structure" in overrides:
        applicable = ("phi", *_inheritable_keys(inherited.get("structure", "isotropic"), overrides["structure"]))
        inherited = {key: value for key, value in inherited.items() if key in applicable}
    return model, complete_noise(inherited | overrides, model, "truth.noise" if overrides else "noise")


def _inheritable_keys(written: str, of_truth: str) -> list[str]:
    """Return the keys of the truth's structure, but for any that is among the fields in only one of the two."""
    among_fields = [
        {setting.name for setting in NOISES[structure].settings if setting.among_fields}
        for structure in (written, of_truth)
    ]
    return [key for key in NOISES[of_truth].keys if (key in among_fields[0]) == (key in among_fields[1])]


def _takes_noise(model: Document) -> bool:
    return model.get("name") not in MODELS or MODELS[model["name"]].takes_noise


def default_phi(model: Document) -> float:
    return MODELS[model["name"]].default_phi if model.get("name") in MODELS else 0.0


def _refuse(document: Document, paths: Iterable[str], circumstance: str) -> None:
    for path in paths:
        value = lookup(document, path)
        if value is not None and value is not False:
            raise no_effect(path, circumstance)


def _filled(document: Document, defaults: dict[str, Any]) -> Document:
    return changed(document, {path: value for path, value in defaults.items() if lookup(document, path) is None})


def _with_defaults_of(chosen: str, methods: Mapping[str, Method], table: Document, path: str, label: str) -> Document:
    """Return a table with the defaults of the method that it has chosen. The keys of the other methods are refused."""
    for key in table:
        takers = [f'"{name}"' for name, method in methods.items() if key in method.keys]
        if takers and key not in methods[chosen].keys:
            raise no_effect(
                f"{path}.{key}", f'with {label} = "{chosen}"', f"Remove it, or choose {' or '.join(takers)}."
            )
    return methods[chosen].defaults | table


def _complete_observations(document: Document, observation_times: int | None) -> Document:
    table = document["observations"]
    defaults: dict[str, Any] = {"cycles": observation_times or _DEFAULT_CYCLES}
    if observation_times is None:
        _refuse(document, _NEED_A_FILE if "inputs" in document else ["model.time_unit", *_NEED_A_FILE], _WITHOUT_FILE)
        defaults["observations.every"] = default_steps_between_observations(document["model"])
        if "error_covariance" not in table and has_scale(document):
            defaults["observations.error_std"] = 1.0
    else:
        _refuse(document, _GIVEN_BY_A_FILE, "with observations.file, which says what is observed and when")
    if observation_times is None or table.get("simulate"):
        _refuse(document, ["initial.time"], "in a twin experiment, where truth.spinup_time takes its place")
        defaults["truth.shared"] = False
    else:
        _refuse(document, ["truth", "filter.initial_spread"], "with observations.file, which replaces the nature run")
    if "error_covariance" in table:
        _refuse(
            document, ["observations.error_std", "observations.error_columns"], "beside observations.error_covariance"
        )

    operator = table.get("operator", DEFAULT_OPERATOR)
    if "locations" not in table or operator != DEFAULT_OPERATOR:
        _refuse(document, ["observations.field"], "unless a field is interpolated to observations.locations")
    declared = operator if operator in OPERATORS else DEFAULT_OPERATOR  # A user's operator takes the model's keys.
    table = _with_defaults_of(declared, OPERATORS, table, "observations", "operator")
    return _filled(document | {"observations": table}, defaults)


def has_static_states(method: Any) -> bool:
    """Return whether a ``filter.method`` is a built-in one with static states. A user's may have a key of that name."""
    return isinstance(method, str) and method in FILTERS and STATIC_STATES in FILTERS[method].options


def _complete_filter(document: Document) -> Document:
    table = document["filter"]
    if table["method"] in FILTERS:
        table = FILTERS[table["method"]].defaults | table
    if "localization" not in table:
        refuse_keys(table, "filter", ("periodic", "patch"), "without filter.localization")
    if "space" in document and "periodic" in table:
        raise no_effect("filter.periodic", "beside [space]", "Set space.periodic instead.")
    if "localization" in table and "space" not in document:
        table = {"periodic": True} | table
    return document | {"filter": table}


def _complete_estimate(document: Document) -> Document:
    table = document["estimate"]
    table = _with_defaults_of(table["method"], ESTIMATE_METHODS, table, "estimate", "estimate.method")
    if table["method"] not in ESTIMATORS:
        _refuse(document, ["estimate.localization", "estimate.drift"], f'with estimate.method = "{table["method"]}"')
        return table
    common_defaults = {"diagonal": "localization" in document["filter"] or "localization" in table, "warmup": 0}
    own_defaults = ESTIMATORS[table["method"]].further_defaults(table, document["cycles"] // table["window"])
    if "localization" in table:
        _refuse(document, ["estimate.probe"], "with estimate.localization")
        own_defaults.pop("probe", None)
    return common_defaults | own_defaults | table


def users_operator(document: Document) -> str | None:
    """Return the name of the experiment's operator, if that is a user's."""
    name = document["observations"].get("operator", DEFAULT_OPERATOR)
    return None if name in OPERATORS else name


def distribution_name(document: Document) -> str:
    return lookup(document, "observations.distribution") or DEFAULT_DISTRIBUTION


def users_density(document: Document) -> str | None:
    """Return the name of the observations' distribution, if that is a user's function."""
    name = distribution_name(document)
    return None if name in DISTRIBUTIONS else name


def has_scale(document: Document) -> bool:
    """Tell whether the observations' distribution takes an ``error_std``."""
    return not users_density(document) and DISTRIBUTIONS[distribution_name(document)].has_scale


def resamples(method: Any) -> bool:
    """Tell whether a ``filter.method`` is a particle filter."""
    return isinstance(method, str) and method in FILTERS and FILTERS[method].resamples


def declared_names(table: Document) -> list[str]:
    """Return the key ``files``, if it is a list of texts. Any other value is that of an ordinary parameter."""
    files = table.get("files")
    return list(files) if isinstance(files, list) and all(isinstance(name, str) for name in files) else []


def lists_by_field(document: Document) -> dict[str, list[float]]:
    """Return the lists that are written with a value for each field, by their paths."""
    fields = field_count(document)
    written = {path: lookup(document, path) for path in (*PER_VARIABLE, "initial.mean")}
    return {path: values for path, values in written.items() if isinstance(values, list) and 1 < len(values) == fields}


def require_basics(model: Document, path: str) -> None:
    if "name" not in model:
        raise missing(f"{path}.name", f'Choose from: {", ".join(MODELS)}, "file.py:step" or "command".')
    for key, meaning in (("size", "the number of variables"), ("dt", "the length of one step")):
        if key not in model:
            raise missing(f"{path}.{key}", f"A model of your own needs it: it is {meaning}.")
