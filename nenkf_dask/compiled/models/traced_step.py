"""Trace a model or an observation operator into vector instructions, where that cannot change what it means."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.models.purity import require_pure
from nenkf_dask.compiled.models.tracing import Symbols, Tape
from nenkf_dask.compiled.models.vectorizing import Trace, vectorize
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.introspection import describe, rebuilt
from nenkf_dask.models.interface import BoundModel

TRACED = "traced, on vectors of members"


class UntraceableError(Exception):
    """A function needs real numbers, or does more than arithmetic. The message says where."""


@contextmanager
def _tracing() -> Iterator[Tape]:
    """Give a new tape, and turn whatever goes wrong with it into an UntraceableError."""
    try:
        with np.errstate(all="ignore"):
            yield Tape()
    except Exception as error:
        raise UntraceableError(describe(error, with_type=type(error) is not TypeError)) from None


def trace_step(model: BoundModel) -> Any:
    """Compile a model into a C function on vectors of members, or raise an UntraceableError."""
    with _tracing() as tape:
        x = tape.inputs("x", model.variables)
        forcing = tape.inputs("forcing", model.size)
        values = tape.inputs("parameters", model.function.count)
        times = (*tape.inputs("t", 1), *tape.inputs("dt", 1))
        trace = _run_on_symbols(model.function, tape, (x, forcing), times, values)
        if len(trace.results) != model.variables:
            raise TypeError("it returns an array of another shape")
        return vectorize(trace)


def trace_operator(operator: BoundFunction, size: int, sites: Array) -> Any:
    """Do the same for a user's operator on ``size`` variables, of whose outputs the ``sites`` are observed."""
    with _tracing() as tape:
        x = tape.inputs("x", size)
        values = tape.inputs("parameters", operator.places.stop)[operator.places]
        trace = _run_on_symbols(operator, tape, (x,), tuple(tape.inputs("t", 1)), values)
        return vectorize(Trace(trace.operations, [trace.results[site] for site in sites], "forcing"))


def _run_on_symbols(
    bound: BoundFunction, tape: Tape, arrays: tuple[Any, ...], times: tuple[Any, ...], values: Any
) -> Trace:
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
        return Trace(list(tape.entries), results, "x")
    (alone,) = call(*(array[None].copy() for array in arrays))
    results = entries(alone)
    trace = Trace(list(tape.entries), results, "x")

    # The same operations have to come out where the member stands on either side of another.
    tape.most_operations *= 2
    (other,) = tape.inputs("other", 1)
    first, _, last = call(*(np.array([array, [other] * len(array), array], object).view(Symbols) for array in arrays))
    if not entries(first) == entries(last) == results:
        raise TypeError("what it does to a member depends on the others, or on their number")
    return trace
