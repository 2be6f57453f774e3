"""A vector of ``LANES`` float64 for numba, with ``+``, ``-``, ``*`` and :func:`fma`.

Kernels are written on this type so that their hot loops are vector instructions whatever the optimizer decides, and so
that every sum has one fixed order. Plain numbers mix with vectors as they do in NumPy. A kernel can call:

    load(matrix, i, j)              matrix[i, j : j + LANES]
    store(matrix, i, j, vector)     matrix[i, j : j + LANES] = vector
    entry(matrix, i, j)             matrix[i, j], of any layout and without the test for negative indices
    splat(number)                   a vector with the number in every lane
    fma(a, b, c)                    a * b + c, with one rounding
    total(vector)                   the sum of the lanes

None of them checks the bounds. Each is an *intrinsic* of numba, a function which gets the types of the arguments while
a kernel is compiled. It returns the call's signature and a function ``generate`` that writes the LLVM instructions, or
None to refuse the types.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from nenkf_dask.compiled.layout import LANES

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tell numba that such a value is an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def _shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    order = list(lanes)
    indices = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, indices)


def repeated(builder: Any, number: Any) -> Any:
    in_first_lane = builder.insert_element(VECTOR(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, in_first_lane, [0 for _ in range(LANES)])


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the arguments, with each plain number repeated in all lanes."""
    vectors = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind == _lanes:
            vectors.append(value)
        else:
            number = context.cast(builder, value, kind, types.float64)
            vectors.append(repeated(builder, number))
    return vectors


def _address(context: Any, builder: Any, matrix_type: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return a pointer to the vector that starts at ``matrix[row, column]``."""
    array = context.make_array(matrix_type)(context, builder, matrix)
    row_length = builder.extract_value(array.shape, 1)
    offset = builder.add(builder.mul(row, row_length), column)
    first_number = builder.gep(array.data, [offset], inbounds=True)
    return builder.bitcast(first_number, VECTOR.as_pointer())


def _is_matrix(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


@intrinsic
def load(_typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    if not _is_matrix(matrix):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, matrix, *arguments), align=8)

    return _lanes(matrix, types.intp, types.intp), generate


@intrinsic
def store(_typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    if not _is_matrix(matrix):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, vector = arguments
        builder.store(vector, _address(context, builder, matrix, *place), align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, _lanes), generate


@intrinsic
def entry(_typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, *indices = arguments
        array = context.make_array(matrix)(context, builder, value)
        return builder.load(cgutils.get_item_pointer(context, builder, matrix, array, indices))

    return types.float64(matrix, types.intp, types.intp), generate


@intrinsic
def splat(_typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = _as_vectors(context, builder, signature, arguments)
        return vector

    return _lanes(number), generate


@intrinsic
def fma(_typing: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR, VECTOR, VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{LANES}f64")
        return builder.call(function, _as_vectors(context, builder, signature, arguments))

    return _lanes(left, right, addend), generate


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    """The upper half is added to the lower half until one number is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        half = LANES // 2
        while half:
            lower = _shuffle(builder, value, range(half))
            upper = _shuffle(builder, value, range(half, 2 * half))
            value = builder.fadd(lower, upper)
            half //= 2
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_lanes), generate


def _define(operation: Any, instruction: str) -> None:
    """Make a Python operator one LLVM instruction, for two vectors or for a vector and a number."""

    @type_callable(operation)
    def result_type(_typing: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    @lower_builtin(operation, _LanesType, _LanesType)
    @lower_builtin(operation, _LanesType, types.Float)
    @lower_builtin(operation, types.Float, _LanesType)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, arguments))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
