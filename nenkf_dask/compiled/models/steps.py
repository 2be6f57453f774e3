"""Any model as a C function that the kernels can call, in the fastest form that suits it.

1. Some built-in models have a kernel that is written by hand.
2. A function of plain arithmetic is traced into vector instructions.
3. numba may be able to compile a user's function.
4. Otherwise the kernel calls back into Python.

An exception fails only the filter that raised it. It is always reported from Python, where it has a line number.
"""

import threading
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import callback
from nenkf_dask.compiled.layout import padded
from nenkf_dask.compiled.models import lorenz96, two_scale
from nenkf_dask.compiled.models.convention import STEP_SIGNATURE
from nenkf_dask.compiled.models.numba_step import compile_step
from nenkf_dask.compiled.models.referee import Call, Original, Referee, StandIn
from nenkf_dask.compiled.models.traced_step import TRACED, UntraceableError, trace_step
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel

# Each takes the model and the width of its ensembles, and returns the function to compile.
_HAND_WRITTEN = {
    "lorenz96": lorenz96.build,
    "lorenz96-truncated": lorenz96.build,
    "lorenz96-two-scale": two_scale.build,
}

_steps: dict[tuple[Any, ...], StandIn] = {}
_compiling = threading.Lock()


def compiled_step(model: BoundModel, members: int) -> StandIn:
    """Choose what runs in place of a model, for ensembles of ``members``. It is made once in each process."""
    if model.function.stand_in == "none" and model.name not in _HAND_WRITTEN:
        return StandIn("in Python")
    width = padded(members) if model.name in _HAND_WRITTEN else 0  # The others serve any width.
    key = (model.function.identity, model.size, model.variables, model.per_member, width)
    with _compiling:
        if key not in _steps:
            _steps[key] = _compile(model, width)
    return _steps[key]


def _compile(model: BoundModel, width: int) -> StandIn:
    if model.name in _HAND_WRITTEN:
        function = _HAND_WRITTEN[model.name](model, width)
        variant = f"{model.size}_{model.variables}_{width}_{model.function.count}"
        return StandIn("as a built-in kernel", callback(function, STEP_SIGNATURE, variant), is_ours=True)
    try:
        return StandIn(TRACED, trace_step(model))
    except UntraceableError as error:
        obstacle = str(error)
    if model.function.user_code and (by_numba := compile_step(model)):
        compiled, branches = by_numba
        return StandIn(f"compiled by numba. Tracing, which is faster, fails: {obstacle}", compiled, branches=branches)
    return StandIn(f"in Python, since it can be neither traced nor compiled. Tracing fails: {obstacle}")


def referee_of_model(model: BoundModel, members: int, settings: Array) -> Referee:
    """Set up the model for one batch, of which ``settings`` is one filter's vector."""
    step = model.numpy_step()

    def run(call: Call) -> Array:
        if not np.isfinite(call.x).all():  # A state that has blown up is a divergence, whatever the model makes of it.
            return call.x
        return step(call.x, call.forcing, call.t, call.dt, call.values, call.seed)

    def values_at(settings: Array, t: float) -> Array:
        return with_inputs(settings, model.inputs, t)[model.function.places].copy()

    original = Original(model.function, run, (model.variables, model.size), values_at, model.dt, is_operator=False)
    return Referee(original, compiled_step(model, members), members, settings)
