"""Check a document against the schema, and say what is wrong in one plain message."""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.schema import Root

Schema = TypeVar("Schema", bound=BaseModel)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    """The table that a field holds, through ``| None`` and ``dict[str, ...]``."""
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def known_paths(schema: type[BaseModel] = Root, prefix: str = "") -> Iterator[str]:
    """The path of every table and setting, but for the parameters of models and the entries of grid and priors."""
    for name, field in schema.model_fields.items():
        yield f"{prefix}{name}"
        if (table := _table_in(field.annotation)) and name != "prior":
            yield from known_paths(table, f"{prefix}{name}.")


def _unknown_key(schema: type[BaseModel], location: tuple[Any, ...], path: str) -> str:
    for key in location[:-1]:
        if key in schema.model_fields:
            schema = _table_in(schema.model_fields[key].annotation) or schema
    elsewhere = [known for known in known_paths() if known.rpartition(".")[2] == location[-1]]
    advice = f"Did you mean {min(elsewhere, key=len)!r}?" if elsewhere else suggest(location[-1], schema.model_fields)
    return f"{path} is not a setting. {advice}"


def validated(schema: type[Schema], document: Mapping[str, Any], prefix: str = "") -> Schema:
    """The document as a ``schema``, or an InputError about its first fault."""
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and the misspelling is the one to report.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    path = prefix + "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in fault["loc"])
    path, kind, given = path.lstrip("."), fault["type"], reprlib.repr(fault["input"])
    if kind == "extra_forbidden":
        raise InputError(_unknown_key(schema, fault["loc"], path))
    if kind == "missing":
        raise InputError(f"{path} is missing. Add it to the experiment.")
    if kind == "too_short":
        raise InputError(f"{path} is empty. Give it at least one entry, or remove it.")
    if kind in ("model_type", "dict_type"):
        example = "{ mean = 1.5, std = 0.5 }" if path.startswith("estimate.prior.") else f"[{path}]"
        raise InputError(f"{path} should be a table, such as {example}, not {given}.")
    if kind == "less_than_equal":
        raise InputError(f"{path} = {given} is over the limit of {fault['ctx']['le']:,}. Choose a smaller value.")
    need = fault["msg"].removeprefix("Input ").replace("a valid integer", "a whole number").replace("a valid ", "a ")
    raise InputError(f"{path} {need.replace('greater than or equal to', 'at least')}, not {given}.")
