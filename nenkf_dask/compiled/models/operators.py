"""Any observation operator as a C function that the kernels can call: traced if it can be, or else in Python."""

import ctypes
import threading
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import padded
from nenkf_dask.compiled.models.convention import C_STEP
from nenkf_dask.compiled.models.traced_step import trace_operator
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.methods.calls import BoundFunction, explain
from nenkf_dask.observations.users_operator import Observer

_traces: dict[tuple[Any, ...], Any] = {}
_tracing = threading.Lock()


def traced_operator(function: BoundFunction, size: int, sites: Array) -> Any:
    """See :func:`trace_operator`. An operator is traced once in each process."""
    key = (function.identity, function.start, size, sites.tobytes())
    with _tracing:
        if key not in _traces:
            _traces[key] = trace_operator(function, size, sites)
    return _traces[key]


class CompiledOperator:
    """``observe`` for states of ``size`` variables and settings vectors of ``numbers``. ``function`` is a user's."""

    def __init__(
        self, observe: Observer, function: BoundFunction | None, size: int, sites: Array, numbers: int
    ) -> None:
        failures: dict[int, str] = {}

        def call_back(state: Any, out: Any, settings: Any, _work: Any, members: int, t: float, *_: Any) -> int:
            x = np.ctypeslib.as_array(state, (size, padded(members)))[:, :members].T
            predicted = np.ctypeslib.as_array(out, (len(sites), padded(members)))[:, :members].T
            try:
                # A state that has blown up is a divergence, whatever the operator would make of it.
                predicted[...] = np.nan if has_blown_up(x) else observe(x, t, np.array(settings[:numbers]))
            except BaseException as error:  # Nothing may be raised through a C caller, not even SystemExit.
                failures[ctypes.addressof(state.contents)] = f"The operator failed: {explain(error, function)}"
                return 1
            return 0

        self.failures = failures  # why it failed, by the address of the ensemble
        self._in_python = C_STEP(call_back)
        python_address = ctypes.cast(self._in_python, ctypes.c_void_p).value or 0
        traced = traced_operator(function, size, sites) if function else ""
        self.runs_in_python = isinstance(traced, str)
        self.address: int = python_address if isinstance(traced, str) else traced.address
        self.fallback = 0 if self.runs_in_python else python_address
