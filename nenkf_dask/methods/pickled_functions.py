"""Pickle a function that was given from Python, so that a worker needs none of the user's modules.

Its data are pickled as they are, and its code as source wherever that exists. Stores name :func:`code_from_source`,
:func:`code_from_bytecode` and :func:`with_cache`, so those have to keep their names and their arguments.
"""

import dis
import importlib.util
import inspect
import io
import pickle
import pkgutil
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle

from nenkf_dask.methods.bytecode import THIS_PYTHON, holds_bytecode, other_python_error
from nenkf_dask.methods.definitions import Definition, definition_of
from nenkf_dask.methods.generated_classes import restore_class, split_class
from nenkf_dask.methods.introspection import (
    global_names,
    is_users_file,
    is_users_function,
    is_users_module,
    nested_code,
    used_by,
)
from nenkf_dask.methods.sources import Sources


def used_indirectly(used: list[Any], in_single_files: bool = False) -> list[Any]:
    """Say what else the ``used`` items reach: through a partial, a method, an object or a class, and through a package.

    The attributes of a module that is a single file are followed only if asked, since its source stands for them.
    """
    found = {id(item): item for item in used}
    while True:
        items = list(found.values())
        names = sorted({name for item in filter(is_users_function, items) for name in global_names(item.__code__)})
        for item in items:
            for member in _members(item, names, in_single_files):
                found |= {id(other): other for other in used_by(member)}
        if len(found) == len(items):
            return items[len(used) :]


def _members(item: Any, names: list[str], in_single_files: bool) -> list[Any]:
    """Say what one item holds. Of a module, an object or a class, only the attributes with these names count."""
    if isinstance(item, ModuleType):
        is_followed = _is_in_users_package(item) or (in_single_files and is_users_module(item))
        return [vars(item)[name] for name in names if is_followed and name in vars(item)]
    if isinstance(item, partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__] if is_users_function(item.__func__) else []
    kind = item if isinstance(item, type) else type(item)
    if kind.__module__ != "__main__" and not is_users_module(sys.modules.get(kind.__module__)):
        return []
    members = [getattr(member, "fget", getattr(member, "__func__", member)) for member in vars(kind).values()]
    attributes = {**vars(kind), **getattr(item, "__dict__", {})}
    data = [attributes[name] for name in names if name in attributes and not name.startswith("__")]
    data = [value for value in data if is_users_function(value) or not hasattr(value, "__get__")]
    return [kind, *kind.__bases__, *filter(is_users_function, members), *data]


def _is_in_users_package(module: ModuleType | None) -> bool:
    return module is not None and is_users_module(module) and bool(module.__package__) and module.__name__ != "__main__"


def imported_packages(used: list[Any]) -> Sources:
    """Return the user's packages that are imported inside the ``used`` functions. No pickle would hold those."""
    sources = Sources()
    for function in filter(is_users_function, used):
        for code in nested_code(function.__code__):
            instructions = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
            for level, names, statement in zip(instructions, instructions[1:], instructions[2:], strict=False):
                if statement.opname != "IMPORT_NAME":
                    continue
                with suppress(ImportError, ValueError):  # The function will meet the same error, if it gets that far.
                    relative_name = "." * level.argval + statement.argval
                    module = importlib.util.resolve_name(relative_name, function.__globals__.get("__package__"))
                    spec = importlib.util.find_spec(module.partition(".")[0])
                    for folder in filter(is_users_file, (spec and spec.submodule_search_locations) or ()):
                        sources.add_from(module.split("."), names.argval or (), Path(folder).parent)
    return sources


def code_from_source(*fields: Any) -> CodeType:
    return Definition(*fields).compiled()


def code_from_bytecode(name: str, python: str, pickled: bytes) -> CodeType:
    if python != THIS_PYTHON:
        raise other_python_error(name, python)
    return pickle.loads(pickled)


def with_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)


class _Pickler(cloudpickle.Pickler):
    """This leaves out of a pickle what only one version of Python can load."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.without_source = ""  # the name of a function that had to be pickled as bytecode
        self._salt = uuid.uuid4().hex

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, CodeType):
            return self._reduce_code(item)
        if isinstance(item, ModuleType) and _is_in_users_package(item):
            return self._reduce_module(item)
        if issubclass(type(item), type):
            return self._reduce_class(item)
        if (type(item).__module__, type(item).__name__) == ("numba.core.serialize", "_CustomPickled"):
            return self._reduce_numba(item)
        if type(item).__name__ == "_lru_cache_wrapper" and is_users_function(item.__wrapped__):
            return with_cache, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)

    def _reduce_numba(self, item: Any) -> Any:
        """numba would make a pickle of its own, with bytecode, and under an id that stays while the globals change.

        A worker that had seen that id would go on with the function that it then compiled.
        """
        states = dict(item.states)
        if "uuid" in states:
            states["uuid"] = f"{self._salt}-{states['uuid']}"
        return type(item), (item.ctor, states)

    def _reduce_code(self, code: CodeType) -> Any:
        if definition := definition_of(code):
            return code_from_source, astuple(definition)
        self.without_source = self.without_source or code.co_qualname
        return code_from_bytecode, (code.co_qualname, THIS_PYTHON, cloudpickle.dumps(code))

    def _reduce_class(self, kind: type) -> Any:
        if kind.__module__ == "pathlib._local":  # Only Python 3.13 has this module.
            return pkgutil.resolve_name, (f"pathlib:{kind.__name__}",)
        reduced = super().reducer_override(kind)
        if reduced is NotImplemented or len(reduced) == 2:  # It goes by its name.
            return reduced
        make, arguments, (members, slots), _, _, set_state = reduced
        recipe, generated = split_class(kind)
        state = ({name: member for name, member in members.items() if name not in generated}, slots)
        if not recipe:
            return make, arguments, state, None, None, set_state
        if recipe["kind"] == "namedtuple":  # From Python 3.12 on, cloudpickle takes typing.NamedTuple for its base.
            arguments = (*arguments[:2], (tuple,), *arguments[3:])
        return make, arguments, (recipe, set_state, state), None, None, restore_class

    def _reduce_module(self, item: ModuleType) -> Any:
        """A module is made first and filled afterwards, since those of a package may refer to each other."""
        left_out = ("__builtins__", "__loader__", "__path__", "__spec__")
        state = {name: value for name, value in vars(item).items() if name not in left_out}
        if hasattr(item, "__path__"):
            state["__path__"] = list(item.__path__)
        return ModuleType, (item.__name__,), state


def dumps(function: Callable[..., Any], used: list[Any]) -> tuple[bytes, str]:
    """Pickle a function by value, and likewise whatever it uses of the modules that the ``used`` items come from.

    Return the pickle, and the name of a part of it that is bytecode, if there is one.
    """
    modules = {inspect.getmodule(item) for item in used if isinstance(item, FunctionType | ModuleType | type)}
    registered = cloudpickle.list_registry_pickle_by_value()
    to_register = [module for module in modules if module and is_users_module(module)]
    to_register = [module for module in to_register if module.__name__ not in registered]
    for module in to_register:
        cloudpickle.register_pickle_by_value(module)
    try:
        buffer = io.BytesIO()
        pickler = _Pickler(buffer)
        pickler.dump(function)
        pickled = buffer.getvalue()
        hidden = "a function inside one of its objects" if holds_bytecode(pickled) else ""
        return pickled, pickler.without_source or hidden
    finally:
        for module in to_register:
            cloudpickle.unregister_pickle_by_value(module)


def loads(pickled: bytes, builtins: dict[str, Any]) -> Callable[..., Any]:
    """Unpickle a function. It and the functions that came with it get these ``builtins``, and so their imports."""
    namespaces = []

    def make_function(code: CodeType, namespace: dict[str, Any], *others: Any) -> FunctionType:
        namespace["__builtins__"] = builtins  # A function takes them when it is made.
        namespaces.append(namespace)
        return FunctionType(code, namespace, *others)

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            is_maker = module.startswith("cloudpickle") and name == "_make_function"
            return make_function if is_maker else super().find_class(module, name)

    function = Unpickler(io.BytesIO(pickled)).load()
    for namespace in namespaces:  # cloudpickle has put Python's own back, and inner functions would take those.
        namespace["__builtins__"] = builtins
    return function
