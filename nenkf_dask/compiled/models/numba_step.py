"""Compile a user's model with numba, if that is possible and cannot change what it means.

The result stands in for ``BoundModel.numpy_step`` of ``nenkf_dask.models.interface``, as a C function of the kind that
``convention.py`` describes.
"""

import inspect
import math
import uuid
import warnings
from functools import partial
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from nenkf_dask.compiled.jit import HelperCompiler, callback
from nenkf_dask.compiled.layout import LANES
from nenkf_dask.compiled.models.branches import Branches
from nenkf_dask.compiled.models.convention import STEP_SIGNATURE, view
from nenkf_dask.methods.calls import Argument
from nenkf_dask.methods.introspection import (
    digest,
    frozen_digest,
    global_names,
    is_users_function,
    nested_code,
    rebuilt,
    used_by,
)
from nenkf_dask.models.interface import BoundModel

_RANDOM = "numba has its own random numbers, which the model's seed would not reach"
_MOST_BYTECODE = 8000  # bytes, which is about a hundred long lines. Beyond that, compiling can take minutes.
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_linked = numba.njit(pipeline_class=HelperCompiler, **_NO_WRAPPERS)


@overload(np.roll)
def _roll_along_axis(a: Any, shift: Any, axis: Any) -> Any:
    """Teach numba ``np.roll`` with an axis, which most models on a ring use."""
    if not (isinstance(a, numba.types.Array) and a.ndim == 2 and isinstance(shift, numba.types.Integer)):
        return None

    def roll(a: Any, shift: Any, axis: Any) -> Any:
        out = np.empty(a.shape, a.dtype)
        rows, columns = a.shape
        if axis in (0, -2):
            down = shift % rows
            right = 0
        else:
            down = 0
            right = shift % columns
        for i in range(rows):
            new_i = i + down - rows if i + down >= rows else i + down
            source = a[i]
            target = out[new_i]
            for j in range(columns):
                new_j = j + right - columns if j + right >= columns else j + right
                target[np.uintp(new_j)] = source[j]  # An unsigned index spares numba's test for a negative one.
        return out

    return roll


def _jitted(function: FunctionType, branches: Branches) -> Any:
    """Put one of the user's functions under numba. One that names ``random``, as in ``np.random``, is refused."""
    if "random" in global_names(function.__code__):
        raise TypeError(_RANDOM)
    return numba.njit(boundscheck=True, pipeline_class=branches.compiler(), **_NO_WRAPPERS)(function)


def _require_not_random(item: Any) -> Any:
    """Refuse a library's random module, and whatever was imported from one. Anything else comes back as it is."""
    if is_users_function(item):
        return item
    origin = getattr(item, "__module__", None) or getattr(item, "__name__", "")
    if "random" in str(origin):
        raise TypeError(_RANDOM)
    return item


def _source_of_argument(parameter: Argument) -> str:
    if parameter.kind == "array":
        end = parameter.start + math.prod(parameter.shape)
        return f"values[{parameter.start}:{end}].copy().reshape({parameter.shape})"
    return f"{parameter.kind}(values[{parameter.start}])"


def _caller(model: BoundModel, function: Any) -> Any:
    """Compile a ``call(x, forcing, t, dt, values)`` that steps ``x`` (members, size) with the user's ``function``.

    numba has no ``**keywords``, so the call is written out as source code, with every argument in its position.
    """
    sources = {parameter.name: _source_of_argument(parameter) for parameter in model.function.arguments}
    sources |= {name: repr(value) for name, value in model.function.constants}
    namespace: dict[str, Any] = {"function": function}
    arguments = ["x", "forcing", "t", "dt"]
    declared = list(inspect.signature(function.py_func).parameters.values())
    further_parameters = declared[len(arguments) :]
    for position, parameter in enumerate(further_parameters):
        if parameter.name == "rng" or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            raise TypeError("numba cannot pass these")
        name_of_default = f"default{position}"
        namespace[name_of_default] = parameter.default
        arguments.append(sources.get(parameter.name, name_of_default))
    exec(f"def call(x, forcing, t, dt, values): return function({', '.join(arguments)})", namespace)
    call = _linked(namespace["call"])
    if not model.per_member:
        return call

    @_linked
    def call_per_member(x: Any, forcing: Any, t: float, dt: float, values: Any) -> Any:
        new = np.empty_like(x)
        for member in range(len(x)):
            state = np.asarray(call(x[member], forcing[member], t, dt, values))
            if state.shape != x[member].shape:
                raise ValueError("The step in Python will say what was returned.")
            new[member] = state
        return new

    return call_per_member


# Each model gets a copy of _step in which these four names have its own values. Here they are placeholders.
call: Any = None  # what _caller returns
has_new_branch: Any = None
SIZE = 0  # of the state
COUNT = 0  # of the model's values


def _step(state: Any, noise: Any, values: Any, work: Any, members: int, t: float, dt: float, seed: int) -> int:
    """This C function transposes both ways, since a kernel has a column for each member and a user's model a row.

    A step that takes a new branch fails, which leaves it to the referee. That sets ``work[0]`` to let it through.
    """
    width = (members + LANES - 1) // LANES * LANES
    x = view(state, (SIZE, width))
    forcing = view(noise, (SIZE, width))
    parameters = view(values, (COUNT,))
    x_rows = np.empty((members, SIZE))
    forcing_rows = np.empty((members, SIZE))
    for i in range(members):
        for n in range(SIZE):
            x_rows[i, n] = x[n, i]
            forcing_rows[i, n] = forcing[n, i]
    try:
        new = call(x_rows, forcing_rows, t, dt, parameters)
    except Exception:
        return 1
    if new.shape != (members, SIZE):
        return 1
    if has_new_branch() and view(work, (1,))[0] == 0:
        return 1
    for i in range(members):
        for n in range(SIZE):
            x[n, i] = new[i, n]
    return 0


def _name_in_cache(model: BoundModel, function: Any) -> str | None:
    """Return a name for all that the compiled step depends on, or None if it cannot be cached.

    Compiled code holds the values of the data that it uses, so those are part of its name too. So is the function's
    module, which numba may import when it loads the code, and whose name differs for a copy in another folder.
    """
    contents = frozen_digest(function)
    if contents is None:
        return None
    bound = model.function
    form = repr((function.__module__, model.size, bound.arguments, bound.constants, model.per_member))
    return digest(contents, form)[:24]


def _bytecode_size(function: Any) -> int:
    functions = filter(is_users_function, used_by(function))
    return sum(len(code.co_code) for each in functions for code in nested_code(each.__code__))


def compile_step(model: BoundModel) -> tuple[Any, Branches] | None:
    """Return the model as a C function, which is cached on disk, and its branches. None means that numba fails."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            function = model.function.load()
            if _bytecode_size(function) > _MOST_BYTECODE:
                return None
            name = _name_in_cache(model, function)
            branches = Branches(name or uuid.uuid4().hex)
            jitted = rebuilt(function, partial(_jitted, branches=branches), _require_not_random)
            names = {"call": _caller(model, jitted), "has_new_branch": branches.has_new()}
            step = FunctionType(_step.__code__, globals() | names | {"SIZE": model.size, "COUNT": model.function.count})
            try:
                return callback(step, STEP_SIGNATURE, name, allocates=True), branches
            except ImportError:  # The cached code names a module that this process lacks, as a worker may.
                return callback(step, STEP_SIGNATURE, None, allocates=True), branches
    except Exception:  # numba raises errors of many types for code that it cannot compile.
        return None
