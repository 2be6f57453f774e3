"""Trace a model or an observation operator into vector instructions, where that cannot change what it means."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.models.purity import require_pure
from nenkf_dask.compiled.models.tracing import Symbols, Tape
from nenkf_dask.compiled.models.vectorizing import Program, vectorize
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.introspection import describe, rebuilt
from nenkf_dask.models.interface import BoundModel

TRACED = "traced, on vectors of members"


def trace_step(model: BoundModel) -> Any:
    """The model as a C function on vectors of members, or else a text that says what keeps it from being traced."""

    def trace() -> Program:
        tape = Tape()
        x = tape.inputs("x", model.variables)
        forcing = tape.inputs("forcing", model.size)
        values = tape.inputs("parameters", model.function.count)
        times = (*tape.inputs("t", 1), *tape.inputs("dt", 1))
        program = _run_on_symbols(model.function, tape, (x, forcing), times, values)
        if len(program.results) != model.variables:
            raise TypeError("it returns an array of another shape")
        return program

    return _compiled_or_reason(trace)


def trace_operator(operator: BoundFunction, size: int, sites: Array) -> Any:
    """The same for a user's operator on ``size`` variables, of whose outputs the ``sites`` are observed."""

    def trace() -> Program:
        tape = Tape()
        x = tape.inputs("x", size)
        values = tape.inputs("parameters", operator.places.stop)[operator.places]
        program = _run_on_symbols(operator, tape, (x,), tuple(tape.inputs("t", 1)), values)
        return Program(program.operations, [program.results[site] for site in sites], "forcing")

    return _compiled_or_reason(trace)


def _run_on_symbols(
    bound: BoundFunction, tape: Tape, arrays: tuple[Any, ...], times: tuple[Any, ...], values: Any
) -> Program:
    """Record what a function does to one member's ``arrays``."""
    function = rebuilt(bound.load(), require_pure, tape.stand_in)
    if "rng" in inspect.signature(function).parameters:
        raise TypeError("it takes rng")

    def call(*arrays: Any) -> Any:
        keywords = {argument.name: argument.entries(values) for argument in bound.arguments} | dict(bound.constants)
        return function(*arrays, *times, **keywords)

    def entries(result: Any) -> list[int]:
        return [tape.number(value) for value in np.atleast_1d(result)]

    if bound.user_code and bound.user_code.per_member:
        results = entries(call(*arrays))
        return Program(list(tape.entries), results, "x")
    (alone,) = call(*(array[None].copy() for array in arrays))
    results = entries(alone)
    program = Program(list(tape.entries), results, "x")

    # The same operations have to come out where the member stands on either side of another, which is all NaN.
    tape.most_operations *= 2
    first, _, last = call(*(np.array([array, np.full(len(array), np.nan), array]).view(Symbols) for array in arrays))
    if not entries(first) == entries(last) == results:
        raise TypeError("what it does to a member depends on the others, or on their number")
    return program


def _compiled_or_reason(trace: Callable[[], Program]) -> Any:
    try:
        with np.errstate(all="ignore"):
            program = trace()
        return vectorize(program)
    except Exception as error:  # The function needs real numbers, or does more than arithmetic.
        return describe(error).replace("TypeError: ", "")
