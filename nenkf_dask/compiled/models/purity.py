"""Refuse to trace a function that does more than arithmetic on its arguments.

A trace runs the function once and records its arithmetic. Anything else that the function does, such as counting its
calls or writing a file, would then happen once and never again. Each check raises TypeError, and the model then runs
in another way.
"""

import dis
import math
from numbers import Real
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from nenkf_dask.methods.introspection import is_model_function, nested_code

# The functions that a traced model may use, besides NumPy's ufuncs.
_PURE_BUILTINS = {"abs", "enumerate", "float", "int", "len", "list", "range", "reversed", "sum", "tuple", "zip"}
_PURE_IN_NUMPY = (
    "arange array asarray clip column_stack concatenate copy cumsum diag diff dot einsum empty empty_like eye flip "
    "float64 hstack linspace mean ones ones_like outer repeat reshape roll stack sum take tile transpose where zeros "
    "zeros_like"
)
_PURE_IN_LIBRARIES = [
    np,
    math,
    *(getattr(np, name) for name in _PURE_IN_NUMPY.split()),
    *filter(callable, vars(math).values()),
]

# Python's instructions that assign to a global or to an attribute, that import, and that catch an exception.
_IMPURE_OPERATIONS = ("STORE_GLOBAL", "STORE_ATTR", "IMPORT_NAME", "PUSH_EXC_INFO")
_METHODS_THAT_WRITE_FILES = ("tofile", "dump")  # of an array


def require_inert(item: Any) -> Any:
    """Refuse what a model refers to, unless it is a constant, a model's function or a pure function of a library.

    The item comes back as it is, except that an array is made read-only.
    """
    if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        return np.broadcast_to(item, item.shape)  # This gives a read-only view.
    if type(item) is tuple:
        return tuple(map(require_inert, item))
    is_constant = item is None or isinstance(item, Real | str)
    is_pure_in_library = isinstance(item, np.ufunc) or any(item is pure for pure in _PURE_IN_LIBRARIES)
    if not (is_constant or is_pure_in_library or is_model_function(item)):
        raise TypeError(f"it uses {getattr(item, '__name__', type(item).__name__)}, which is not plain arithmetic")
    return item


def require_pure(function: FunctionType) -> FunctionType:
    """Refuse a function whose own code keeps something between calls, writes something or catches an exception."""
    for code in nested_code(function.__code__):
        for instruction in dis.get_instructions(code):
            if _is_impure(instruction, function):
                line = (instruction.positions and instruction.positions.lineno) or code.co_firstlineno
                is_load = instruction.opname.startswith("LOAD")
                what = f"uses {instruction.argval}" if is_load else "does more than arithmetic"
                raise TypeError(f"{Path(code.co_filename).name}, line {line}: it {what}")
    defaults = function.__defaults__ or ()
    keyword_defaults = function.__kwdefaults__ or {}
    for default in (*defaults, *keyword_defaults.values()):
        if not (default is None or isinstance(default, Real | str)):
            raise TypeError(f"{function.__name__} has a default that may hold state")
    return function


def _is_impure(instruction: dis.Instruction, function: FunctionType) -> bool:
    operation = instruction.opname
    name = instruction.argval
    assigns_nonlocal = operation == "STORE_DEREF" and name in function.__code__.co_freevars
    loads_builtin = operation == "LOAD_GLOBAL" and name not in function.__globals__
    return (
        operation in _IMPURE_OPERATIONS
        or assigns_nonlocal
        or (loads_builtin and name not in _PURE_BUILTINS)
        or name in _METHODS_THAT_WRITE_FILES
    )
