"""Look into a user's Python function: what it uses, what identifies it, and where in it an error arose."""

import hashlib
import inspect
import pickle
import re
import sysconfig
import textwrap
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

PRIVATE_PREFIX = "_nenkf_model_"  # of the package as which a user's sources are imported

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PACKAGE = str(Path(__file__).parent.parent)
_LONGEST_MESSAGE = 500
_HOW_TO_OPEN = 'For a file beside your code, list it in model.files and open Path(__file__).with_name("its name")'
_HOW_TO_SEND = "Another process can only be sent a function from the top level of a model that is named as file.py:step"


def digest(*parts: str | bytes) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def is_users_file(file: str | None) -> bool:
    if not file or "-packages" in file:
        return False
    return not file.startswith((*_LIBRARIES, _PACKAGE, "<frozen"))


def is_users_module(module: ModuleType | None) -> bool:
    """Tell whether a module is one of the user's own files, or a folder of theirs without ``__init__.py``."""
    file = getattr(module, "__file__", None)
    folders = list(getattr(getattr(module, "__spec__", None), "submodule_search_locations", None) or ())
    return is_users_file(file or next(iter(folders), None))


def is_users_function(item: Any) -> bool:
    return isinstance(item, FunctionType) and is_users_file(item.__code__.co_filename)


def is_model_function(item: Any) -> bool:
    """Tell whether something is a plain function of the user's, or of a built-in model. Those can be compiled."""
    is_built_in = isinstance(item, FunctionType) and str(item.__module__).startswith("nenkf_dask.models.")
    return is_built_in or is_users_function(item)


def undecorated(item: Any) -> Any:
    return getattr(item, "py_func", item)


def describe(error: BaseException, own_file: str = "", *, with_type: bool = True) -> str:
    """Put an exception in one line, with the last line of the user's code that led to it, or of their ``own_file``."""
    text = " ".join((f"{type(error).__name__}: {error}" if with_type else str(error)).split())
    text = re.sub(rf"{PRIVATE_PREFIX}\w+\.", "", text)[:_LONGEST_MESSAGE]
    if isinstance(error, pickle.PicklingError):
        text += f". {_HOW_TO_SEND}"
    if isinstance(error, FileNotFoundError) or (isinstance(error, OSError) and "shared object" in text):
        text += f" {_HOW_TO_OPEN}"
    frames = traceback.extract_tb(error.__traceback__)
    users_frames = [frame for frame in frames if frame.filename == own_file]
    users_frames = users_frames or [frame for frame in frames if is_users_file(frame.filename)]
    library_frames = [frame for frame in frames if not frame.filename.startswith((_PACKAGE, "<"))]
    if isinstance(error, SyntaxError) or not (users_frames or library_frames):
        return text
    frame = users_frames[-1] if users_frames else library_frames[0]
    source_line = f" ({frame.line})" if frame.line else ""
    return f"{Path(frame.filename).name}, line {frame.lineno}{source_line}: {text}"


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Return a function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def global_names(code: CodeType) -> list[str]:
    return [name for part in nested_code(code) for name in part.co_names]


def rebuilt(function: Any, wrap: Callable[[FunctionType], Any], replace: Callable[[Any], Any]) -> Any:
    """Return a copy of a model's function and of those that it calls. The originals stay as they are.

    Everything that the function reaches by name goes through ``replace``, and each copied function through ``wrap``.
    """
    copies: dict[Any, Any] = {}

    def convert(item: Any) -> Any:
        item = replace(item)
        if not is_model_function(item):
            return item
        if item not in copies:
            namespace = dict(item.__globals__)
            closure = tuple(CellType() for _ in item.__closure__ or ())
            copy = FunctionType(item.__code__, namespace, item.__name__, item.__defaults__, closure)
            copy.__kwdefaults__ = item.__kwdefaults__
            copies[item] = wrap(copy)  # before its names are converted, since it may call itself
            for name in set(global_names(item.__code__)) & set(namespace):
                namespace[name] = convert(namespace[name])
            for cell, original in zip(closure, item.__closure__ or (), strict=True):
                cell.cell_contents = convert(original.cell_contents)
        return copies[item]

    return convert(function)


def used_by(function: Any) -> list[Any]:
    """Return a function, and all that it reaches by name: other functions, modules and data."""
    found: dict[int, Any] = {}

    def visit(item: Any) -> None:
        item = undecorated(item)
        if id(item) in found:
            return
        found[id(item)] = item
        if is_users_function(item):
            reached = [item.__globals__[name] for name in global_names(item.__code__) if name in item.__globals__]
            reached += [cell.cell_contents for cell in item.__closure__ or ()]
            reached += item.__defaults__ or ()
            reached += (item.__kwdefaults__ or {}).values()
            for other in reached:
                visit(other)

    visit(function)
    return list(found.values())


def source_of(item: Any) -> str:
    with suppress(OSError, TypeError):
        return textwrap.dedent(inspect.getsource(item))
    return ""


def _bytecode(code: CodeType) -> str:
    """Return a function's instructions. A worker has them without the source, and a comment does not change them."""
    constants: list[Any] = []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constants.append(_bytecode(constant))
        elif isinstance(constant, frozenset):  # whose order differs between processes
            constants.append(sorted(map(repr, constant)))
        else:
            constants.append(constant)
    return repr((code.co_code, code.co_names, code.co_varnames, constants))


def fingerprint(item: Any) -> str | bytes:
    """Identify one object across the processes of one Python. The stores of earlier releases depend on the result."""
    if isinstance(item, ModuleType):
        return source_of(item) if is_users_module(item) else item.__name__
    if isinstance(item, FunctionType):
        return _bytecode(item.__code__) if is_users_function(item) else f"{item.__module__}.{item.__qualname__}"
    if isinstance(item, type):
        return source_of(item) or item.__qualname__
    return cloudpickle.dumps(item)


def frozen_digest(function: Callable[..., Any]) -> str | None:
    """Return a hash of a function and what it uses. None if it uses a module of the user's, which may hold anything."""
    used = used_by(function)
    modules = [item for item in used if isinstance(item, ModuleType)]
    if any(map(is_users_module, modules)):
        return None
    versions = [str(getattr(module, "__version__", "")) for module in modules]
    return digest(*map(fingerprint, used), *versions)
