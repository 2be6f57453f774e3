"""The built-in methods by name. They are found by looking through their folders, so a new file needs no entry here."""

import pkgutil
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from nenkf_dask.errors import InputError
from nenkf_dask.estimators.interface import EstimateMethod, Estimator
from nenkf_dask.filters.interface import Filter
from nenkf_dask.methods.declarations import Method, Output
from nenkf_dask.methods.introspection import describe
from nenkf_dask.models.interface import Model
from nenkf_dask.noise.interface import Noise
from nenkf_dask.observations.distributions import Distribution
from nenkf_dask.observations.interface import Operator
from nenkf_dask.scores.interface import Score
from nenkf_dask.strategies.interface import Strategy

Kind = TypeVar("Kind", bound=Method)

# The store's variables and coordinates that no score or estimator declares.
_NAMES_OF_THE_STORE = {"status", "reason", "analysis_mean", "analysis_spread", "truth", "observations", "time", "date"}
_NAMES_OF_THE_STORE |= {"elapsed", "column", "observed_variable", "repeat", "parameter", "outer_cycle", "member"}
_NAMES_OF_THE_STORE |= {"cycle", "variable", "trajectory", "work", "draw", "generation", "observation"}
_NAMES_OF_THE_STORE |= {"observation_errors", "location", "cell", "axis", "field", "lead", "bin"}

_files: dict[tuple[type, str], Path] = {}  # by the kind and the name of a method


def file_of(method: Method) -> Path:
    return _files[type(method), method.name]


def _declared_in(folder: str, kind: type[Kind]) -> dict[str, Kind]:
    package = import_module(f"nenkf_dask.{folder}")
    found: dict[str, Kind] = {}
    for entry in pkgutil.iter_modules(package.__path__):
        name = f"{package.__name__}.{entry.name}"
        file = str(getattr(find_spec(name), "origin", name))
        try:
            module = import_module(name)
        except Exception as error:
            raise InputError(f"{file} cannot be loaded. {describe(error, file)}") from None
        for item in vars(module).values():
            if not isinstance(item, kind) or found.get(item.name) is item:
                continue
            if item.name in found:
                raise InputError(f"{file} and {file_of(found[item.name])} both declare {item.name!r}. Rename one.")
            found[item.name] = item
            _files[type(item), item.name] = Path(file)
    return dict(sorted(found.items()))


def _require_distinct_names() -> None:
    """No two variables of a store may have the same name, and no two values of ``estimate.method``."""
    for name in ESTIMATORS.keys() & STRATEGIES.keys():
        files = f"{file_of(STRATEGIES[name])} and {file_of(ESTIMATORS[name])}"
        raise InputError(f"{files} both declare {name!r}. Rename one.")
    owners = dict.fromkeys(_NAMES_OF_THE_STORE, "the store")
    owners |= {output.name: "an estimator" for method in ESTIMATORS.values() for output in method.outputs}
    methods: list[Strategy | Filter | Score] = [*STRATEGIES.values(), *FILTERS.values(), *SCORES.values()]
    for method in methods:
        for output in method.outputs:
            if output.name in owners:
                raise InputError(
                    f"{file_of(method)} and {owners[output.name]} both have an output {output.name!r}. Rename yours."
                )
            owners[output.name] = str(file_of(method))


MODELS = _declared_in("models", Model)
NOISES = _declared_in("noise", Noise)
OPERATORS = _declared_in("observations", Operator)
DISTRIBUTIONS = _declared_in("observations", Distribution)
FILTERS = _declared_in("filters", Filter)
ESTIMATORS = _declared_in("estimators", Estimator)
STRATEGIES = _declared_in("strategies", Strategy)
SCORES = _declared_in("scores", Score)

ESTIMATE_METHODS: dict[str, EstimateMethod] = {**ESTIMATORS, **STRATEGIES}  # what estimate.method may be
_require_distinct_names()

SCORE_OUTPUTS: dict[str, Output] = {
    **{output.name: output for score in SCORES.values() for output in score.outputs},
    # A posterior's evidence ranks points too.
    **{output.name: output for strategy in STRATEGIES.values() for output in strategy.outputs if output.in_summary},
}
