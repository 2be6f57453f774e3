"""Dotted paths, such as ``noise.sigma[0]``, into an experiment held as nested dictionaries."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.faults import fault_in, invalid

Document = dict[str, Any]

# In these tables a key is itself a path or a name, and may have dots in it. So grid.noise.sigma.start means
# document["grid"]["noise.sigma"]["start"]. Each table is listed with the fields that may follow such a key.
_TABLES_WITH_DOTTED_KEYS = {
    "grid": ("start", "stop", "step", "count", "log", "whole"),
    "sample.range": ("lower", "upper", "log", "whole"),
    "estimate.prior": ("mean", "std", "lower", "upper", "distribution"),
    "observations.columns": (),
    "observations.error_columns": (),
}
# These have keys of their own that are named like such fields. So estimate.prior.initial.mean is a whole prior.
_TABLES_WITH_SUCH_KEYS = ("initial", "model", "truth.model", "filter")

# From Python, these may hold a DataFrame or an xarray object.
SERIES_PATHS = ("observations.file", "inputs.file")
DATA_PATHS = (*SERIES_PATHS, "sample.file")


def split_indices(path: str) -> tuple[str, tuple[int, ...]]:
    """Return ``("model.a", (0, 1))`` for ``model.a[0][1]``, and no indices for a plain path."""
    match = re.fullmatch(r"(.+?)((?:\[\d{1,9}\])+)", path)
    return (match[1], tuple(map(int, re.findall(r"\d+", match[2])))) if match else (path, ())


def split_index(path: str) -> tuple[str, int | None]:
    """Return a path's setting and its first index: ``("noise.sigma", 0)`` for ``noise.sigma[0]``."""
    name, indices = split_indices(path)
    return name, indices[0] if indices else None


def with_indices(name: str, indices: Iterable[int]) -> str:
    return name + "".join(f"[{index}]" for index in indices)


def overlap(first: str, second: str) -> bool:
    """Return whether two paths name the same setting, or one is an element of the other."""
    first_name, first_indices = split_indices(first)
    second_name, second_indices = split_indices(second)
    return first_name == second_name and all(i == j for i, j in zip(first_indices, second_indices, strict=False))


def dimension(path: str) -> str:
    return re.sub(r"\W+", "_", path).strip("_")


def _keys(path: str) -> tuple[list[str], tuple[int, ...]]:
    """Return the keys that lead through the nested dictionaries to a path, and its indices if it names an element."""
    for table, fields in _TABLES_WITH_DOTTED_KEYS.items():
        if path.startswith(f"{table}."):
            table_keys = table.split(".")
            rest = path.removeprefix(f"{table}.")
            key, _, field = rest.rpartition(".")
            if key and field in fields and key not in _TABLES_WITH_SUCH_KEYS:
                return [*table_keys, key, field], ()
            return [*table_keys, rest], ()
    name, indices = split_indices(path)
    return name.split("."), indices


def leaves(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every setting with its path. An empty table counts as a setting."""
    for key, value in document.items():
        path = f"{prefix}{key}"
        if _holds_settings(path, value):
            yield from leaves(value, f"{path}.")
        else:
            yield path, value


def _holds_settings(path: str, value: Any) -> bool:
    if not isinstance(value, Mapping) or not value:
        return False
    if path in DATA_PATHS:  # An xarray Dataset is a mapping too.
        return False
    for table, fields in _TABLES_WITH_DOTTED_KEYS.items():
        if path.startswith(f"{table}.") and path.removeprefix(f"{table}.") in _TABLES_WITH_SUCH_KEYS:
            return True
        if path.startswith(f"{table}.") and any(field in value for field in fields):
            return False  # One range or one prior stays whole, so that a misspelt field is reported as such.
    return True


def lookup(document: Mapping[str, Any], path: str) -> Any:
    keys, indices = _keys(path)
    value: Any = document
    for key in keys:
        value = value.get(key) if isinstance(value, Mapping) else None
    for index in indices:
        if isinstance(value, list):
            value = value[index] if index < len(value) else None
    return value


def _with_element(vector: Any, name: str, indices: tuple[int, ...], value: Any) -> list[Any]:
    index, *inner = indices
    if not isinstance(vector, list) or index >= len(vector):
        raise InputError(
            f"{with_indices(name, indices)} does not exist. Write {name} as a list with at least {index + 1} values.",
            key=name,
        )
    if inner:
        value = _with_element(vector[index], f"{name}[{index}]", tuple(inner), value)
    return [*vector[:index], value, *vector[index + 1 :]]


def _assign(document: Document, path: str, value: Any) -> None:
    """Set a path, copying each table on the way so that the original stays as it is."""
    keys, indices = _keys(path)
    *table_keys, name = keys
    table = document
    for depth, key in enumerate(table_keys):
        if value is None and key not in table:
            return  # There is nothing to remove.
        inner = table.get(key, {})
        if not isinstance(inner, Mapping):
            raise fault_in(path, f"{'.'.join(table_keys[: depth + 1])} is one value, not a table with keys in it.")
        table[key] = dict(inner)
        table = table[key]
    if indices:
        table[name] = _with_element(table.get(name), ".".join(keys), indices, value)
    elif value is None:
        table.pop(name, None)
    else:
        table[name] = value


def changed(document: Mapping[str, Any], settings: Mapping[str, Any]) -> Document:
    """Return a copy of a document with these paths set. None removes a setting."""
    result = dict(document)
    for path, value in settings.items():
        _assign(result, path, value)
    return result


def normalized(document: Mapping[str, Any]) -> Document:
    """Return the same document in one spelling, whether its dotted keys were quoted or not."""
    result: Document = {}
    seen = set()
    for path, value in leaves(document):
        if path in seen:
            raise invalid(path, "is given twice. Remove one of the two.")
        seen.add(path)
        is_empty_table = isinstance(value, Mapping) and not value
        if is_empty_table and lookup(result, path):
            continue  # It would wipe out the settings that dotted keys have already put in that table.
        _assign(result, path, value)
    return result
