"""Bind a method's function to its keys: check each one, and give it a place in the settings vector."""

import keyword
import reprlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nenkf_dask.errors import suggest
from nenkf_dask.experiment.document.faults import invalid, missing, require_within
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.sweep.axis import is_number
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.methods.calls import Argument, BoundFunction, Kind
from nenkf_dask.methods.declarations import FINITE, Method, Setting
from nenkf_dask.methods.user_code import UserCode

_KINDS: dict[type, Kind] = {float: "float", int: "int", bool: "bool"}
_KINDS_IN_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "a text"}


def require_parameters(
    keys: Iterable[str], accepted: list[str] | None, owner: str, path: str, other_keys: Iterable[str]
) -> None:
    """Refuse a key that is not ``accepted`` by the function ``owner``. None accepts any name that Python does."""
    for key in keys:
        is_name = key.isidentifier() and not keyword.iskeyword(key)
        if not is_name or (accepted is not None and key not in accepted):
            advice = suggest(key, [*(accepted or []), *other_keys])
            raise invalid(f"{path}.{key}", f"is not a parameter of {owner}. {advice}")


def checked_options(method: Method, table: Document, path: str) -> dict[str, Any]:
    given = {option: table[option.name] for option in method.options if option.name in table}
    for option, value in given.items():
        key = f"{path}.{option.name}"
        if not (is_number(value) if option.kind is float else type(value) is option.kind):
            raise invalid(key, f"should be {_KINDS_IN_WORDS[option.kind]}, not {reprlib.repr(value)}.")
        if is_number(value):
            require_within(option.valid, key, [value])
    return {option.name: value for option, value in given.items()}


def bind_declared(
    function: Callable[..., Any],
    method: Method,
    table: Document,
    path: str,
    size: int,
    settings: Settings,
    fields: int = 1,
) -> BoundFunction:
    """Bind a built-in method's function to the table at ``path``. Its numbers lie in the order of its declaration."""
    start = len(settings.values)
    arguments = []
    constants = []
    for setting in method.settings:
        if setting.optional and setting.name not in table:
            continue
        count = fields if setting.among_fields else size
        place = len(settings.values) - start
        length = _add_setting(setting, table.get(setting.name), f"{path}.{setting.name}", count, settings)
        if length is None:
            arguments.append(Argument(setting.name, "float", place))
        else:
            arguments.append(Argument(setting.name, "array", place, (length,)))
    kinds = {option.name: option.kind for option in method.options}
    for name, value in checked_options(method, table, settings.prefix + path).items():
        if kinds[name] is str:
            constants.append((name, value))
        else:
            arguments.append(Argument(name, _KINDS[kinds[name]], len(settings.values) - start))
            settings.add_constants(value)
    return BoundFunction(function, tuple(arguments), tuple(constants), start)


def _add_setting(setting: Setting, value: Any, path: str, size: int, settings: Settings) -> int | None:
    """Add a declared setting, and return its length if it is a list."""
    whole_path = settings.prefix + path
    length = setting.length(size) if setting.length else None
    if value is None:
        raise missing(whole_path)
    is_list = isinstance(value, list) and all(map(is_number, value))
    if length is None and not is_number(value):
        raise invalid(whole_path, f"should be a number, not {reprlib.repr(value)}.")
    if length is not None and not (is_list or (is_number(value) and setting.one_for_all)):
        raise invalid(whole_path, f"should be a list of {length} numbers, not {reprlib.repr(value)}.")
    settings.add(path, value, setting.valid, length, estimated_apart=is_list or not setting.estimated_as_written)
    return length


def bind_users(
    code: UserCode | None, parameters: Document, path: str, settings: Settings, edition: int
) -> BoundFunction:
    """Bind a user's function, or None for a program. Each parameter is passed on as the kind that was written."""
    start = len(settings.values)
    arguments = []
    constants: list[tuple[str, str | int]] = []
    for name, value in sorted(parameters.items()):
        place = len(settings.values) - start
        if isinstance(value, str):
            constants.append((name, value))
        elif isinstance(value, int) and has_number_beyond_floats(value):
            constants.append((name, value if edition >= 3 else int(float(value))))
        elif isinstance(value, int):  # a count or a switch, which is not continuous
            arguments.append(Argument(name, _KINDS[type(value)], place))
            settings.add_constants(value)
        elif isinstance(value, float):
            arguments.append(Argument(name, "float", place))
            settings.add(f"{path}.{name}", value, FINITE)
        else:
            shape = _shape_of_numbers(value, f"{settings.prefix}{path}.{name}")
            if has_number_beyond_floats(value) and edition >= 3:
                raise invalid(
                    f"{settings.prefix}{path}.{name}",
                    "has a whole number above 2**53, which a list would round, since "
                    "it arrives as an array of floats. Give that number a key of its own.",
                )
            arguments.append(Argument(name, "array", place, shape))
            settings.add(f"{path}.{name}", value, FINITE, length=int(np.prod(shape)))
    return BoundFunction(code, tuple(arguments), tuple(constants), start, edition=edition)


def has_number_beyond_floats(value: Any) -> bool:
    """Return whether a value is or holds a whole number so large that floats no longer tell it from its neighbours."""
    if isinstance(value, list):
        return any(map(has_number_beyond_floats, value))
    return isinstance(value, int) and abs(value) > 2**53


def _shape_of_numbers(value: Any, path: str) -> tuple[int, ...]:
    try:
        array = np.array(value)
    except ValueError:  # The rows differ in length.
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise invalid(path, f"should be a number, a text or a rectangular list of numbers, not {value!r}.")
    return array.shape
