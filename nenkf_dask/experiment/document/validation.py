"""Check a document against the schema, and say what is wrong in one plain message."""

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.document.faults import invalid, missing, no_effect
from nenkf_dask.experiment.document.paths import Document, changed, lookup, split_index
from nenkf_dask.experiment.document.prior_keys import require_prior_keys
from nenkf_dask.experiment.document.schema import FilterTable, Root

Schema = TypeVar("Schema", bound=BaseModel)

_BUILT_IN_FILTER_KEYS = [key for method in FILTERS.values() for key in method.keys]
_EXAMPLE_ENTRIES = {"estimate.prior": "{ mean = 1.5, std = 0.5 }", "sample.range": "{ lower = 1.0, upper = 3.0 }"}
_CAUSES_FIRST = {"literal_error": 0, "extra_forbidden": 1}
# What a value should be, by the type of pydantic's fault. The fields in braces are those of the fault's context.
_REQUIREMENTS = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "a text",
    "list_type": "a list",
    "greater_than": "greater than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "literal_error": "{expected}",
    "expected": "{what}",
}


def validated(schema: type[Schema], document: Mapping[str, Any], prefix: str = "") -> Schema:
    """Return the document as a ``schema``, or an InputError about its first fault."""
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        # An unknown method makes its keys unknown, and a misspelt key makes the right one missing. Report the cause.
        fault = min(error.errors(), key=lambda fault: _CAUSES_FIRST.get(fault["type"], len(_CAUSES_FIRST)))
    raise _error(schema, fault, prefix)


def known_paths() -> list[str]:
    """Return the path of every table and setting, but for the parameters of models and of users' filters."""
    return [*_paths_of(Root, ""), *(f"filter.{key}" for key in _BUILT_IN_FILTER_KEYS)]


def values_of(document: Document, path: str) -> list[Any]:
    """Return a setting's values at the grid's points: those that are swept, or else the one that is written."""
    swept = (document.get("grid") or {}).get(path)
    return swept if isinstance(swept, list) else [lookup(document, path)]


def has_users_filter(document: Document) -> bool:
    """Return whether any grid point has a filter that is not built in. Its parameters may have any names."""
    methods = [method for method in values_of(document, "filter.method") if method is not None]
    return any(not isinstance(method, str) or method not in FILTERS for method in methods)


def require_valid(document: Document) -> None:
    validated(Root, document)
    require_prior_keys(document)
    if has_users_filter(document):
        return
    known = [*FilterTable.model_fields, *_BUILT_IN_FILTER_KEYS]
    for key in document.get("filter", {}):
        if key not in known:
            raise _unknown_key(f"filter.{key}", key, known)


def refuse_keys(table: Document, name: str, keys: Iterable[str], circumstance: str) -> None:
    for key in keys:
        if key in table:
            raise no_effect(f"{name}.{key}", circumstance)


def is_whole_number(path: str) -> bool:
    try:
        Root.model_validate(changed({}, {split_index(path)[0]: 2.5}))
    except ValidationError as error:
        return any(fault["type"] == "int_type" for fault in error.errors())
    return False


def _table_in(annotation: Any) -> type[BaseModel] | None:
    """Return the table that a field holds, looking through ``| None`` and ``dict[str, ...]``."""
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    for part in get_args(annotation):
        if table := _table_in(part):
            return table
    return None


def _paths_of(schema: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in schema.model_fields.items():
        yield f"{prefix}{name}"
        table = _table_in(field.annotation)
        if table and name not in ("prior", "range"):
            yield from _paths_of(table, f"{prefix}{name}.")


def _keys_beside(schema: type[BaseModel], location: tuple[Any, ...]) -> list[str]:
    for key in location[:-1]:
        if key in schema.model_fields:
            schema = _table_in(schema.model_fields[key].annotation) or schema
    return list(schema.model_fields)


def _unknown_key(path: str, key: str, keys_beside: list[str]) -> InputError:
    elsewhere = [known for known in known_paths() if known.rpartition(".")[2] == key]
    advice = f"Did you mean {min(elsewhere, key=len)!r}?" if elsewhere else suggest(key, keys_beside)
    return invalid(path, f"is not a setting. {advice}")


def _error(schema: type[BaseModel], fault: Any, prefix: str) -> InputError:
    location = fault["loc"]
    steps = [f"[{key}]" if isinstance(key, int) else f".{key}" for key in location]
    path = (prefix + "".join(steps)).lstrip(".")
    given = reprlib.repr(fault["input"])
    match fault["type"]:
        case "extra_forbidden":
            return _unknown_key(path, location[-1], _keys_beside(schema, location))
        case "missing":
            return missing(path)
        case "too_short":
            return invalid(path, "is empty. Give it at least one entry, or remove it.")
        case "model_type" | "dict_type":
            example = _EXAMPLE_ENTRIES.get(".".join(location[:2])) if len(location) > 2 else None
            return invalid(path, f"should be a table, such as {example or f'[{path}]'}, not {given}.")
        case "less_than_equal":
            return invalid(path, f"= {given} is over the limit of {fault['ctx']['le']:,}. Choose a smaller value.")
        case kind if kind in _REQUIREMENTS:
            return invalid(path, f"should be {_REQUIREMENTS[kind].format_map(fault.get('ctx', {}))}, not {given}.")
    return invalid(path, f"cannot be {given}. {fault['msg']}.")
