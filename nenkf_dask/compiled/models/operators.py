"""Any observation operator as a C function that the kernels can call: traced if it can be, or else in Python."""

import threading
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.models.referee import Call, Original, Referee, StandIn
from nenkf_dask.compiled.models.traced_step import TRACED, UntraceableError, trace_operator
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.observations.users_operator import Observer

_traces: dict[tuple[Any, ...], StandIn] = {}
_tracing = threading.Lock()


def compiled_operator(function: BoundFunction | None, size: int, sites: Array) -> StandIn:
    """A user's operator is traced once in each process, and one of ours runs in Python."""
    if function is None or function.stand_in == "none":
        return StandIn("in Python")
    key = (function.identity, function.start, size, sites.tobytes())
    with _tracing:
        if key not in _traces:
            try:
                _traces[key] = StandIn(TRACED, trace_operator(function, size, sites))
            except UntraceableError as error:
                _traces[key] = StandIn(f"in Python. Tracing fails: {error}")
    return _traces[key]


def referee_of_operator(
    observe: Observer, function: BoundFunction | None, sites: Array, model: BoundModel, members: int, settings: Array
) -> Referee:
    """Set up ``observe`` for one batch, of which ``settings`` is one filter's vector. ``function`` is a user's."""

    def run(call: Call) -> Array:
        if has_blown_up(call.x):  # That is a divergence, whatever the operator would make of it.
            return np.full(call.forcing.shape, np.nan)
        return observe(call.x, call.t, call.values)

    def values_at(settings: Array, t: float) -> Array:
        return with_inputs(settings, model.inputs, t).copy()

    original = Original(function, run, (model.size, len(sites)), values_at, model.dt, is_operator=True)
    return Referee(original, compiled_operator(function, model.size, sites), members, settings)
