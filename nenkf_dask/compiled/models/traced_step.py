"""Trace a model or an observation operator into vector instructions, where that cannot change what it means."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.compiled.models.convention import C_STEP, NUMBERS
from nenkf_dask.compiled.models.purity import require_pure
from nenkf_dask.compiled.models.tracing import Tape
from nenkf_dask.compiled.models.vectorizing import Program, vectorize
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.introspection import describe, rebuilt
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.observations.users_operator import load_operator

_TRIAL_ROWS = 5
_TRIAL_TIME = 0.7
_TRIAL_DT = 0.1


def trace_step(model: BoundModel) -> Any:
    """The model as a C function on vectors of members, or else a text that says what keeps it from being traced."""

    def trace() -> Program:
        tape = Tape()
        x = tape.inputs("x", model.variables)
        forcing = tape.inputs("forcing", model.size)
        values = tape.inputs("parameters", model.function.count)
        times = (*tape.inputs("t", 1), *tape.inputs("dt", 1))
        new = _run_on_symbols(model.function, tape, (x, forcing), times, values, model.per_member)
        if len(new) != model.variables:
            raise TypeError("it returns an array of another shape")
        return Program(list(tape.entries), new, "x")

    def in_python(x: Array, forcing: Array, values: Array) -> Array:
        return model.numpy_step()(x, forcing, _TRIAL_TIME, _TRIAL_DT, values, 0)

    return _compiled_or_reason(trace, in_python, (model.variables, model.size), _trial_values(model.function))


def trace_operator(operator: BoundFunction, size: int, sites: Array) -> Any:
    """The same for a user's operator on ``size`` variables, of whose outputs the ``sites`` are observed."""

    def trace() -> Program:
        tape = Tape()
        x = tape.inputs("x", size)
        values = tape.inputs("parameters", operator.places.stop)[operator.places]
        per_member = operator.user_code is not None and operator.user_code.per_member
        outputs = _run_on_symbols(operator, tape, (x,), tuple(tape.inputs("t", 1)), values, per_member)
        return Program(list(tape.entries), [outputs[site] for site in sites], "forcing")

    def in_python(x: Array, _: Array, settings: Array) -> Array:
        return load_operator(operator)(x, _TRIAL_TIME, settings)[:, sites]

    settings = np.concatenate([np.zeros(operator.start), _trial_values(operator)])
    return _compiled_or_reason(trace, in_python, (size, len(sites)), settings)


def _run_on_symbols(
    bound: BoundFunction, tape: Tape, arrays: tuple[Any, ...], times: tuple[Any, ...], values: Any, per_member: bool
) -> list[int]:
    """Call a function with one member's ``arrays``. Returns the tape's entry for each number of its result."""
    function = rebuilt(bound.load(), require_pure, tape.stand_in)
    if "rng" in inspect.signature(function).parameters:
        raise TypeError("it takes rng")
    keywords = {argument.name: argument.entries(values) for argument in bound.arguments} | dict(bound.texts)
    if per_member:
        result = function(*arrays, *times, **keywords)
    else:
        (result,) = function(*(array[None] for array in arrays), *times, **keywords)
    return [tape.number(value) for value in np.atleast_1d(result)]


def _trial_values(function: BoundFunction) -> Array:
    values = np.random.default_rng(1).uniform(0.5, 1.0, function.count)
    for argument in function.arguments:
        if argument.kind in ("int", "bool"):
            values[argument.start] = 1.0
    return values


def _compiled_or_reason(
    trace: Callable[[], Program],
    in_python: Callable[[Array, Array, Array], Array],
    rows: tuple[int, int],
    values: Array,
) -> Any:
    """Compile a trace, and try it beside the function. That of one which mixes its members, or counts them, differs.

    ``rows`` are those of the C function's two arrays.
    """
    rng = np.random.default_rng(0)
    arrays = [aligned_zeros(count, padded(_TRIAL_ROWS)) for count in rows]
    for array in arrays:
        array[...] = rng.uniform(0.5, 1.0, array.shape)
    x, forcing = (array[:, :_TRIAL_ROWS].T for array in arrays)
    try:
        program = trace()
        compiled = vectorize(program)
        expected = in_python(x, forcing, values)
    except Exception as error:  # The function needs real numbers, or does more than arithmetic.
        return describe(error).replace("TypeError: ", "")
    pointers = [array.ctypes.data_as(NUMBERS) for array in (*arrays, values)]
    failed = C_STEP(compiled.address)(*pointers, None, _TRIAL_ROWS, _TRIAL_TIME, _TRIAL_DT, 0)
    found = x if program.target == "x" else forcing
    if failed or not np.isfinite(expected).all() or not np.allclose(found, expected, rtol=1e-11, atol=1e-13):
        return "its trace does not give its own results on trial numbers"
    return compiled
