"""The paths that an experiment sweeps or estimates: whether they exist, and which of them are continuous."""

import itertools
import re
from collections.abc import Iterator

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS, FILTERS, MODELS, NOISES
from nenkf_dask.experiment.document.defaults import complete_model, lists_by_field
from nenkf_dask.experiment.document.paths import Document, lookup, overlap, split_index, split_indices, with_indices
from nenkf_dask.experiment.document.schema import FilterTable, ModelTable
from nenkf_dask.experiment.document.validation import has_users_filter, is_whole_number, known_paths, values_of
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.methods.declarations import Method

_VERBS = {"grid": "swept", "sample": "sampled", "estimate.prior": "estimated"}
_CONTINUOUS = {
    "noise.phi",
    "initial.mean",
    "initial.std",
    *(f"noise.{setting.name}" for structure in NOISES.values() for setting in structure.settings),
    *(f"observations.{setting.name}" for each in DISTRIBUTIONS.values() for setting in each.settings),
    "filter.inflation",
    "filter.localization",
    "filter.observation_std",
}


def require_known_paths(written: Document, axes: list[Axis]) -> None:
    """Refuse a path that does not exist, that cannot be estimated, or that is varied twice."""
    estimated = list(lookup(written, "estimate.prior") or {})
    for axis in axes:
        _require_known(written, axis.path, axis.table)
    for path in estimated:
        _require_known(written, path, "estimate.prior")
        name, _ = split_index(path)
        if not _may_be_continuous(written, name):
            advice = "Estimate filter.observation_std." if name == "observations.error_std" else "Sweep it in [grid]."
            raise InputError(
                f"estimate.prior: {path} is not a continuous setting of the filter or its model. {advice}", key=path
            )
    varied = [*((axis.path, axis.table) for axis in axes), *((path, "estimate.prior") for path in estimated)]
    for (first, first_table), (second, second_table) in itertools.combinations(varied, 2):
        if not overlap(first, second):
            continue
        if first_table == second_table:
            raise InputError(f"{first} is also in {second}. Keep one of them in [{first_table}].", key=first)
        how = f"both {_VERBS[first_table]} and {_VERBS[second_table]}"
        raise InputError(f"{first} is {how}. Keep it in one place, [{first_table}] or [{second_table}].", key=first)


def _lacks_an_index(written: Document, path: str) -> bool:
    """Return whether a path has indices, but fewer than its setting's nested lists need to reach one number."""
    name, indices = split_indices(path)
    return bool(indices) and isinstance(lookup(written, with_indices(name, [0] * len(indices))), list)


def doubts_about_indices(written: Document, axes: list[Axis]) -> Iterator[str]:
    """Yield a sentence for each path that is given one number at a time, but seems to name a row of a matrix."""
    for path in _paths_of_numbers(written, axes):
        if _lacks_an_index(written, path):
            name, _ = split_index(path)
            yield (
                f"{path} is one number, counted row by row, and not a row of {name}. To be clear, give an index for "
                f"each level, as in {name}[0][1] for the second number of the first row."
            )


def _paths_of_numbers(written: Document, axes: list[Axis]) -> list[str]:
    priors = lookup(written, "estimate.prior") or {}
    return [*(axis.path for axis in axes if is_continuous(written, axis)), *priors]


def indices_of_edition_2(written: Document, axes: list[Axis]) -> str:
    """Return a sentence on the indices that edition 2 counted in an expanded list, or nothing if there are none."""
    priors = lookup(written, "estimate.prior") or {}
    varied = _paths_of_numbers(written, axes)
    paths = []
    for name in lists_by_field(written):
        paths += [path for path in varied if path.startswith(f"{name}[")]
        lengths = [len(value) for value in priors.get(name, {}).values() if isinstance(value, list)]
        is_map = lookup(written, "estimate.localization") or complete_model(written["model"]).get("size") in lengths
        if name in priors and not is_map:  # A map has the same elements today.
            paths.append(name)
    if not paths:
        return ""
    return (
        f"The indices of {', '.join(sorted(paths))} counted single variables. "
        "Today an index counts in the list as it is written."
    )


def spelled_as_path(written: Document, name: str) -> str:
    """Return the path that a column's name stands for, whatever its letter case, its spaces, and a unit after it.

    A name that stands for no known path stays as it is.
    """

    def folded(text: str) -> str:
        return re.sub(r"[\W_]+", "", text.casefold())

    name, indices = split_indices(re.sub(r"\s*\(.*\)$", "", name))
    known = [*known_paths(), *(f"filter.{key}" for key in written["filter"])]
    known += [f"model.{key}" for key in complete_model(written["model"])]
    matches = [path for path in dict.fromkeys(known) if folded(path) == folded(name)]
    if len(matches) == 1:
        name = matches[0]
    return with_indices(name, indices)


def is_twin(written: Document) -> bool:
    return lookup(written, "observations.file") is None or bool(lookup(written, "observations.simulate"))


def is_count(written: Document, path: str) -> bool:
    """Return whether a setting is declared to be a whole number, by the schema or by a built-in method."""
    if not is_parameter(path):
        return is_whole_number(path)
    key = path.partition(".")[2]
    options = [option for owner in _owners(written, path) if owner for option in owner.options]
    return any(option.name == key and option.kind is int for option in options)


def is_written_whole(written: Document, path: str) -> bool:
    """Return whether a parameter of a user's function is written as a whole number. It need not be a count."""
    return None in _owners(written, path) and isinstance(lookup(written, path), int)


def is_continuous(written: Document, axis: Axis) -> bool:
    """Return whether an axis's values only change a settings vector."""
    name, index = split_index(axis.path)
    if not (axis.numeric and _may_be_continuous(written, name)):
        return False
    if name.startswith("initial.") and is_twin(written):  # There it is the start of the nature run.
        return False
    # A user's function gets whole numbers as whole numbers, unless the parameter is written as a float.
    is_users_parameter = None in _owners(written, name)
    are_whole = index is None and all(isinstance(value, int) for value in axis.values)
    return not (is_users_parameter and are_whole and not isinstance(lookup(written, name), float))


def is_parameter(path: str) -> bool:
    """Return whether a path is that of a key which a model's or a filter's function receives."""
    table, _, key = split_index(path)[0].partition(".")
    if table == "model":
        return key not in ModelTable.model_fields
    return table == "filter" and key not in FilterTable.model_fields


def _owners(written: Document, name: str) -> list[Method | None]:
    """Return the methods that may receive a parameter, over the grid's points. None stands for a user's function."""
    if not is_parameter(name):
        return []
    if name.startswith("model."):
        return [MODELS.get(str(model)) for model in values_of(written, "model.name")]
    return [FILTERS.get(str(method)) for method in values_of(written, "filter.method")]


def _may_be_continuous(written: Document, name: str) -> bool:
    if not is_parameter(name):
        return name in _CONTINUOUS
    key = name.partition(".")[2]
    options = [option.name for owner in _owners(written, name) if owner for option in owner.options]
    return key not in options


def _require_known(written: Document, path: str, table: str) -> None:
    """The parameters of a model or of a user's filter are checked later, against the function."""
    name, _ = split_index(path)
    if name.partition(".")[0] == "resources":
        raise InputError(f"{table}: {path} changes no result, so it cannot be varied. Set it in [resources].", key=path)
    known = known_paths()
    if name in known or name.startswith(("model.", "truth.model.", "estimate.prior.")):
        return
    if name.startswith("filter.") and has_users_filter(written):
        return
    known += [f"model.{key}" for key in complete_model(written["model"])]
    lacking_a_table = [other for other in known if other.endswith(f".{name}")]
    advice = f"Did you mean {min(lacking_a_table, key=len)!r}?" if lacking_a_table else suggest(name, known)
    raise InputError(f"{table}: {path} is not a setting. {advice}", key=path)
