"""Take from a class what Python generated for it, so that another version of Python can generate its own.

The methods of a dataclass and of a named tuple have no source, and an enumeration has private tables. Stores name
:func:`restore_class`, so it has to keep its name and its arguments.
"""

import dataclasses
import inspect
from collections import namedtuple
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from types import FunctionType
from typing import Any

from nenkf_dask.methods.definitions import instructions_of

Recipe = dict[str, Any]  # the kind of class, and the arguments from which Python generates its members

_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "hash", "compare", "kw_only")
_ENUM_HOOKS = ("_missing_", "_boundary_")  # These are the user's, although they are named like the private tables.
_ONLY_IN_LATER_PYTHONS = ("__firstlineno__", "__static_attributes__")


def split_class(kind: type) -> tuple[Recipe, set[str]]:
    """Return the recipe for a class's generated members, and their names. An ordinary class has an empty recipe."""
    members = vars(kind)
    generated = set(_ONLY_IN_LATER_PYTHONS)
    if issubclass(kind, Enum):
        private = {name for name in members if name[0] == name[-1] == "_" and not name.startswith("__")}
        inherited = {name for name, member in members.items() if getattr(member, "__module__", "") == "enum"}
        return {}, generated | (private | inherited).difference(_ENUM_HOOKS)
    with suppress(TypeError, ValueError, AttributeError):  # A class that no recipe gives travels as it is.
        if "__dataclass_params__" in members:
            recipe = _dataclass_recipe(kind)
            twin = type(kind.__name__, (), {"__post_init__": None} if hasattr(kind, "__post_init__") else {})
            _generate_dataclass(twin, recipe)
            recipe["members"] = _same_members(kind, twin)
            return recipe, generated | {"__dataclass_params__", *recipe["members"]}
        if tuple in kind.__bases__ and "_fields" in members:
            recipe = {"kind": "namedtuple", "fields": members["_fields"], "defaults": kind.__new__.__defaults__}
            recipe["members"] = _same_members(kind, _named_tuple(kind.__name__, recipe))
            return recipe, generated | set(recipe["members"])
    return {}, generated


def restore_class(kind: type, parts: tuple[Recipe, Callable[[type, Any], Any], Any]) -> None:
    """Fill an empty class with its pickled members, and with those that this Python generates from the recipe."""
    recipe, set_state, state = parts
    if recipe["kind"] == "namedtuple":
        for name, member in vars(_named_tuple(kind.__name__, recipe)).items():
            if name in recipe["members"]:
                setattr(kind, name, member)
    elif "__dataclass_params__" not in vars(kind):  # cloudpickle gives a process the same class each time.
        own = state[0]
        if "__post_init__" in own:
            kind.__post_init__ = own["__post_init__"]  # type: ignore[attr-defined]
        before = set(vars(kind))
        _generate_dataclass(kind, recipe)
        for name in set(vars(kind)) - before - {"__dataclass_params__", "__replace__", *recipe["members"]}:
            delattr(kind, name)
    set_state(kind, state)


def _dataclass_recipe(kind: Any) -> Recipe:
    fields = []
    for field in kind.__dataclass_fields__.values():
        role = field._field_type.name
        if role != "_FIELD_CLASSVAR":
            options = {name: getattr(field, name) for name in _FIELD_OPTIONS}
            given = {name: value for name, value in options.items() if value is not dataclasses.MISSING}
            fields.append((field.name, role == "_FIELD_INITVAR", given))
    options = {name: getattr(kind.__dataclass_params__, name) for name in _DATACLASS_OPTIONS}
    return {"kind": "dataclass", "fields": fields, "options": options}


def _generate_dataclass(kind: type, recipe: Recipe) -> None:
    annotations = {}
    for name, is_only_for_init, options in recipe["fields"]:
        annotations[name] = dataclasses.InitVar if is_only_for_init else object
        setattr(kind, name, dataclasses.field(**options))
    kind.__annotations__ = annotations
    dataclasses.dataclass(**recipe["options"])(kind)


def _named_tuple(name: str, recipe: Recipe) -> type:
    return namedtuple(name, recipe["fields"], defaults=recipe["defaults"], rename=True)


def _same_members(kind: type, twin: type) -> list[str]:
    """Return the names of the methods and getters that the class has just as its freshly generated twin does."""
    return sorted(name for name, member in vars(twin).items() if _is_same(vars(kind).get(name), member))


def _is_same(member: Any, generated: Any) -> bool:
    if type(generated).__name__ == "_tuplegetter":
        return type(member) is type(generated) and member.__reduce__()[1] == generated.__reduce__()[1]
    if type(generated) not in (FunctionType, classmethod, staticmethod) or type(member) is not type(generated):
        return False
    member = inspect.unwrap(member)
    generated = inspect.unwrap(generated)
    has_same_code = instructions_of(member.__code__) == instructions_of(generated.__code__)
    return has_same_code and _defaults_of(member) == _defaults_of(generated)


def _defaults_of(function: FunctionType) -> list[int]:
    return [id(value) for value in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())]
