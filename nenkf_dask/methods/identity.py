"""Identify a function that was given from Python by its code and data, in the same way in every version of Python.

A pickle cannot do that, since it also holds line numbers, random names of classes, and what Python has generated.
"""

import dis
import hashlib
import re
import sys
from collections.abc import Collection
from contextlib import suppress
from enum import Enum
from pathlib import PurePath
from types import CodeType, FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

import cloudpickle

from nenkf_dask.methods.bytecode import THIS_PYTHON
from nenkf_dask.methods.definitions import definition_of, instructions_of
from nenkf_dask.methods.generated_classes import split_class
from nenkf_dask.methods.introspection import is_users_function, is_users_module, nested_code, source_of

Parts = tuple[str | bytes, list[Any]]  # a label for an object, and the objects that it holds

_PLAIN = (type(None), bool, int, float, complex, str)
_PROTOCOL = 4  # With this one, NumPy gives an array's numbers as bytes.
_LOOKUPS = {"getattr", "vars", "attrgetter", "__dict__"}
_IMMUTABLE = 1 << 8  # among the flags of a class
_ON_THE_HEAP = 1 << 9
# These members of a class describe it, or are Python's own notes.
_NOTES = {
    "__annotations__",
    "__dataclass_fields__",
    "__doc__",
    "__match_args__",
    "__module__",
    "__orig_bases__",
    "__parameters__",
    "__slotnames__",
    "_abc_impl",
}


def content_digest(root: Any, names: Collection[str]) -> str:
    """Return a hash of all that ``root`` reaches. Of a module or a function, only attributes with ``names`` count."""
    total = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}  # It keeps each object alive, so that no other gets its id.
    waiting = [root]
    while waiting:
        item = waiting.pop()
        label: str | bytes
        if id(item) in seen:
            label = f"object {seen[id(item)][0]}"
            held: list[Any] = []
        else:
            if type(item) not in (*_PLAIN, bytes, tuple, frozenset):  # Python shares equal ones as it pleases.
                seen[id(item)] = (len(seen), item)
            label, held = _parts(item, names)
        total.update(f"{isinstance(label, str)} {len(label)} {len(held)};".encode())
        total.update(label.encode(errors="backslashreplace") if isinstance(label, str) else label)
        waiting += held
    return total.hexdigest()


def _parts(item: Any, names: Collection[str]) -> Parts:
    kind = type(item)
    if kind in _PLAIN:
        return hex(item) if kind is int else ascii(item), []
    if kind is bytes:
        return item, []
    if kind in (tuple, list):
        return kind.__name__, list(item)
    if kind is dict:
        return "dict", list(item.items())
    if kind in (set, frozenset):  # Their order differs between processes.
        return kind.__name__, sorted(item, key=_without_address)
    if isinstance(item, ModuleType):
        return (source_of(item), _named(vars(item), names)) if is_users_module(item) else (item.__name__, [])
    if isinstance(item, FunctionType):
        return _parts_of_function(item, names)
    if isinstance(item, CodeType):
        definition = definition_of(item)
        return definition.meaning if definition else f"{THIS_PYTHON} {instructions_of(item)}", []
    if isinstance(item, type):
        return _parts_of_class(item)
    if isinstance(item, PurePath):
        return "path", [str(item)]
    if isinstance(item, Enum):
        return "member", [kind, item.value]
    if kind.__module__.startswith("numba.") and hasattr(item, "py_func"):  # Its pickle has a random name.
        return "numba", [item.py_func, getattr(item, "targetoptions", {}).get("fastmath")]
    return _parts_of_object(item)


def _without_address(element: Any) -> str:
    return re.sub(r" at 0x\w+", "", repr(element))


def _named(attributes: dict[str, Any], names: Collection[str]) -> list[Any]:
    """Return the attributes that code with these names can read, which is all of them if it looks any up by a text."""
    reads_any = not _LOOKUPS.isdisjoint(names)
    read = [name for name in sorted(attributes) if (reads_any or name in names) and not name.startswith("__")]
    return [(name, attributes[name]) for name in read]


def _name_of(item: Any) -> str:
    return f"{item.__module__}.{item.__qualname__}".replace("pathlib._local.", "pathlib.")


def _is_importable(item: Any) -> bool:
    found = sys.modules.get(item.__module__)
    for name in item.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is item


def _parts_of_function(function: FunctionType, names: Collection[str]) -> Parts:
    """A library's function counts by its name. One that it made for the user, as a decorator does, also by its data."""
    is_users = is_users_function(function)
    if not is_users and _is_importable(function) and not _is_users_name(function):
        return _name_of(function), []
    data = [function.__closure__, function.__defaults__, function.__kwdefaults__, _named(vars(function), names)]
    if not is_users:
        return function.__code__.co_qualname, data
    instructions = [each for code in nested_code(function.__code__) for each in dis.get_instructions(code)]
    read = {each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    variables = [(name, function.__globals__[name]) for name in sorted(read) if name in function.__globals__]
    return "function", [function.__code__, variables, *data]


def _is_users_name(item: Any) -> bool:
    return item.__module__ == "__main__" or is_users_module(sys.modules.get(item.__module__))


def _parts_of_class(kind: type) -> Parts:
    is_made_in_python = kind.__flags__ & (_ON_THE_HEAP | _IMMUTABLE) == _ON_THE_HEAP
    if not (_is_users_name(kind) or (is_made_in_python and not _is_importable(kind))):
        return _name_of(kind), []
    recipe, generated = split_class(kind)
    members = []
    for name, member in sorted(vars(kind).items()):
        is_slot = isinstance(member, GetSetDescriptorType | MemberDescriptorType)
        if not (is_slot or name in generated or name in _NOTES):
            members.append((name, member))
    values = [(name, member.value) for name, member in kind.__members__.items()] if issubclass(kind, Enum) else []
    arguments = {key: value for key, value in recipe.items() if key != "members"}
    return f"class {kind.__name__}", [kind.__bases__, arguments, members, values]


def _parts_of_object(item: Any) -> Parts:
    """Take an object apart as pickle does. One that pickle refuses cannot travel, and counts by its class."""
    if isinstance(item, property):  # Python 3.13 changes the indentation of its docstring.
        return "property", [item.fget, item.fset, item.fdel]
    with suppress(Exception):
        reducer = cloudpickle.Pickler.dispatch_table.get(type(item))
        reduced = reducer(item) if reducer else item.__reduce_ex__(_PROTOCOL)
        if isinstance(reduced, str):
            return f"{getattr(item, '__module__', '')}.{reduced}", [getattr(item, "__wrapped__", None)]
        entries = [list(iterator or ()) for iterator in reduced[3:5]]
        return "object", [*reduced[:3], *filter(None, entries)]
    return "unknown", [type(item)]
