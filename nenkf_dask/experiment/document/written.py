"""The record that the first stage hands on: the experiment as plain values, and the objects that Python gave it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS, FILTERS, MODELS, OPERATORS
from nenkf_dask.experiment.document.defaults import static_defaults, with_checks_of_fit
from nenkf_dask.experiment.document.paths import DATA_PATHS, Document, changed, lookup
from nenkf_dask.experiment.document.state_names import with_numbered_variables
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.models import program


@dataclass(frozen=True)
class Role:
    """A user's function can take the role of a model, a filter, an operator or a distribution."""

    noun: str
    example: str
    leading_arguments: tuple[str, ...]
    provided_arguments: tuple[str, ...]  # It gets these from us if it names them, so they are no parameters.
    built_in: Collection[str]


MODEL = Role("model", "file.py:step", ("x", "forcing", "t", "dt"), ("rng",), [*MODELS, program.NAME])
FILTER = Role("filter", "file.py:analyse", ("ensemble", "predicted", "observed"), ("rng", "localization"), FILTERS)
OPERATOR = Role("operator", "file.py:observe", ("x", "t"), (), OPERATORS)
DENSITY = Role("distribution", "file.py:log_density", ("observed", "predicted", "t"), (), DISTRIBUTIONS)

ROLES = {
    "filter.method": FILTER,
    "model.name": MODEL,
    "observations.distribution": DENSITY,
    "observations.operator": OPERATOR,
    "truth.model.name": MODEL,
}


@dataclass(frozen=True)
class Written:
    """The ``document`` has the schema's defaults, and a name in place of each object that Python gave."""

    document: Document
    functions: dict[str, UserCode]  # by their names in the document
    data: dict[str, Any]  # DataFrames and xarray objects, by their paths


def read_document(document: Document, known: Mapping[str, UserCode], edition: int) -> Written:
    """Check an experiment against the schema. No function gets a name that is ``known`` for other code."""
    functions = dict(known)

    def named(value: Any, path: str) -> Any:
        if not callable(value):
            return value
        try:
            code = UserCode.from_function(value, with_packages=edition >= 3)
        except Exception as error:
            message = f"The {ROLES[path].noun} function cannot be sent to workers ({error}). Put it in a file."
            raise InputError(message, key=path) from None
        name = f"<python>:{code.function}"
        while functions.setdefault(name, code).digest != code.digest:
            name += "'"
        return name

    for path in ROLES:
        document = changed(document, {path: named(lookup(document, path), path)})
        if isinstance(swept := lookup(document, f"grid.{path}"), list):
            document = changed(document, {f"grid.{path}": [named(value, path) for value in swept]})
    data = {path: lookup(document, path) for path in DATA_PATHS if not isinstance(lookup(document, path), str | None)}
    document = changed(document, dict.fromkeys(data, "<python>"))
    return Written(with_numbered_variables(static_defaults(with_checks_of_fit(document))), functions, data)
