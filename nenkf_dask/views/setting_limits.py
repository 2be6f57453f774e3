"""The limits of a setting's own range, beyond which no grid can be widened."""

import math
from collections.abc import Mapping

from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS, FILTERS, MODELS, NOISES
from nenkf_dask.experiment.document.paths import Document, split_index
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.methods.declarations import Interval, Method

# For each table of an experiment, these are the key that chooses its method, and the built-in methods.
_METHODS: dict[str, tuple[str, Mapping[str, Method]]] = {
    "model": ("name", MODELS),
    "noise": ("structure", NOISES),
    "observations": ("distribution", DISTRIBUTIONS),
    "filter": ("method", FILTERS),
}


def is_at_limit(experiment: Document, path: str, value: float) -> bool:
    """Tell whether a value is infinite, or at an end of the range that the experiment's method declares for a path."""
    return math.isinf(value) or any(value in (valid.lower, valid.upper) for valid in _valid_ranges(experiment, path))


def _valid_ranges(experiment: Document, path: str) -> list[Interval]:
    """Return a path's range in each of the experiment's methods that declares it. A user's function declares none."""
    setting, _ = split_index(path)
    table, _, name = setting.partition(".")
    if table not in _METHODS:
        return []
    choosing_key, built_in = _METHODS[table]
    chosen = values_of(experiment, f"{table}.{choosing_key}")
    methods = [method for method in built_in.values() if method.name in chosen]
    return [key.valid for method in methods for key in method.declared_keys if key.name == name]
