"""The one calling convention of all models, built-in or a user's, compiled or not.

It is the compiled form of ``nenkf_dask.models.interface.Step``. A model is a C function that is made for one shape:

    step(state, forcing, parameters, work, members, t, dt, seed)

    state        (variables, width), of which the first ``members`` columns count
    forcing      (size, width)
    parameters   the model's values
    work         free memory, ``WORK_ARRAYS`` times as large as the state
    seed         for a model with randomness of its own

It moves ``state`` from the time ``t`` to ``t + dt`` in place, and returns 0, or 1 if it failed. Kernels take it by its
address, so they are compiled once for all models.

An observation operator has the same form. It leaves ``state`` as it is, and writes the predicted observations into the
second array, which is then (observations, width). Its ``parameters`` are a whole settings vector.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.ctypes_utils import to_ctypes

from nenkf_dask.compiled.lanes import intrinsic

WORK_ARRAYS = 4

Step = Callable[[Any, Any, Any, Any, int, float, float, int], int]

# The signature for numba.
_ARRAY = types.CPointer(types.float64)
STEP_SIGNATURE = types.intp(_ARRAY, _ARRAY, _ARRAY, _ARRAY, types.intp, types.float64, types.float64, types.uint64)

# The same signature for ctypes, by which Python calls a step or provides one.
NUMBERS = ctypes.POINTER(ctypes.c_double)
C_STEP = ctypes.CFUNCTYPE(to_ctypes(STEP_SIGNATURE.return_type), *map(to_ctypes, STEP_SIGNATURE.args))


@intrinsic
def call_step(_typing: Any, address: Any, arrays: Any, numbers: Any) -> Any:
    """Call the model at ``address`` with a tuple of its four arrays and a tuple of its four numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address_value, array_values, number_values = arguments
        values = []
        for i, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(array_values, i))
            values.append(array.data)
        for i, kind in enumerate(numbers):
            wanted_kind = STEP_SIGNATURE.args[len(arrays) + i]
            values.append(context.cast(builder, builder.extract_value(number_values, i), kind, wanted_kind))
        function_type = ir.FunctionType(context.get_value_type(types.intp), [value.type for value in values])
        function = builder.inttoptr(address_value, function_type.as_pointer())
        return builder.call(function, values)

    return types.intp(types.intp, arrays, numbers), generate


@intrinsic
def call_for_number(_typing: Any, address: Any) -> Any:
    """Call a C function that has no arguments and returns a float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [])
        return builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), [])

    return types.float64(types.intp), generate


@intrinsic
def view(_typing: Any, pointer: Any, shape: Any) -> Any:
    """Return the C-ordered array of ``shape`` at ``pointer``: numba's ``carray``, for code that cannot allocate."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, shape_value = arguments
        lengths = cgutils.unpack_tuple(builder, shape_value)
        strides = [context.get_constant(types.intp, 8)]  # in bytes
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=8, meminfo=None)
        return array._getvalue()

    return kind(pointer, types.UniTuple(types.intp, len(shape))), generate
