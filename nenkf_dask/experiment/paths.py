"""Dotted paths, such as ``noise.sigma[0]``, into an experiment held as nested dictionaries."""

import copy
import re
from collections.abc import Iterator, Mapping
from typing import Any

from nenkf_dask.errors import InputError

Document = dict[str, Any]

# Tables whose keys are themselves paths or names, dots and all, with the fields that may follow such a key.
_KEYED = {
    "grid": ("start", "stop", "step"),
    "estimate.prior": ("mean", "std", "lower", "upper", "distribution"),
    "observations.columns": (),
}


def split_index(path: str) -> tuple[str, int | None]:
    """``("noise.sigma", 0)`` for ``noise.sigma[0]``, and no index for a plain path."""
    match = re.fullmatch(r"(.+)\[(\d{1,9})\]", path)
    return (match[1], int(match[2])) if match else (path, None)


def overlap(first: str, second: str) -> bool:
    """Whether two paths name the same setting, or one is an element of the other."""
    (name, index), (other, other_index) = split_index(first), split_index(second)
    return name == other and (index == other_index or None in (index, other_index))


def dimension(path: str) -> str:
    """The name of a swept path in a store: ``noise_sigma_0`` for ``noise.sigma[0]``."""
    return re.sub(r"\W+", "_", path).strip("_")


def _keys(path: str) -> tuple[list[str], int | None]:
    """The keys that lead to a path, and its index."""
    for table, fields in _KEYED.items():
        if path.startswith(f"{table}."):
            key = path.removeprefix(f"{table}.")
            name, _, field = key.rpartition(".")
            return [*table.split("."), *([name, field] if name and field in fields else [key])], None
    name, index = split_index(path)
    return name.split("."), index


def leaves(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every setting with its path. An empty table counts as a setting."""
    for key, value in document.items():
        path = f"{prefix}{key}"
        if isinstance(value, Mapping) and value and path != "observations.file" and not _is_entry(path, value):
            yield from leaves(value, f"{path}.")
        else:
            yield path, value


def _is_entry(path: str, value: Mapping[str, Any]) -> bool:
    """Whether a table is one range or prior, which stays whole so that a misspelt field is reported as such."""
    return any(path.startswith(f"{table}.") and set(fields) & set(value) for table, fields in _KEYED.items())


def lookup(document: Mapping[str, Any], path: str) -> Any:
    """The value at a path, or None."""
    keys, index = _keys(path)
    value: Any = document
    for key in keys:
        value = value.get(key) if isinstance(value, Mapping) else None
    if index is not None and isinstance(value, list):
        return value[index] if index < len(value) else None
    return value


def _assign(document: Document, path: str, value: Any) -> None:
    """Set a path, copying each table on the way so that the original stays as it is."""
    (*tables, name), index = _keys(path)
    for depth, key in enumerate(tables):
        if value is None and key not in document:
            return
        if not isinstance(document.setdefault(key, {}), Mapping):
            raise InputError(f"{path}: {'.'.join(tables[: depth + 1])} is one value, not a table with keys in it.")
        document[key] = dict(document[key])
        document = document[key]
    if index is not None:
        vector = copy.copy(document.get(name))
        if not isinstance(vector, list) or index >= len(vector):
            raise InputError(f"{path} does not exist. Write {name} as a list with at least {index + 1} values.")
        vector[index], value = value, vector
    if value is None:
        document.pop(name, None)
    else:
        document[name] = value


def changed(document: Mapping[str, Any], settings: Mapping[str, Any]) -> Document:
    """A copy of a document with these paths set. None removes a setting."""
    result = dict(document)
    for path, value in settings.items():
        _assign(result, path, value)
    return result


def normalized(document: Mapping[str, Any]) -> Document:
    """The same document in one spelling, whether its dotted keys were quoted or not."""
    result: Document = {}
    seen = set()
    for path, value in leaves(document):
        if path in seen:
            raise InputError(f"{path} is given twice. Remove one of the two.")
        seen.add(path)
        if not (isinstance(value, Mapping) and not value and lookup(result, path)):
            _assign(result, path, value)
    return result
