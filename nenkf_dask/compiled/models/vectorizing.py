"""Turn a traced function into vector instructions, with a member in each lane, as the built-in models have them.

An *entry* is the index of one of the operations that ``tracing.py`` has recorded. The result stands in for a model's
step or for an observation operator, as a C function of the kind that ``convention.py`` describes. A ``builder`` is
llvmlite's, and each of its methods writes one LLVM instruction.
"""

from collections.abc import Sequence
from types import FunctionType
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nenkf_dask.compiled.jit import callback
from nenkf_dask.compiled.lanes import VECTOR, repeated
from nenkf_dask.compiled.layout import LANES
from nenkf_dask.compiled.models.convention import STEP_SIGNATURE
from nenkf_dask.compiled.models.tracing import Operation
from nenkf_dask.methods.introspection import digest

_MEMBER_INPUTS = ("x", "forcing")  # the inputs that differ between members
_INDEX = ir.IntType(64)
_INLINE = ("add", "sub", "mul", "div", "maximum", "minimum", "<", "<=", ">", ">=", "==", "!=", "where", "sqrt", "fabs")

# What a trace costs to compile, where a plain operation counts 1. The time grows faster than the cost.
_COST_OF_MEMORY = 4  # of a load or a store
_COST_OF_CALL = 12  # of a function of the C library
_MOST_COST = 15_000


class _StepArguments(NamedTuple):
    """The LLVM values that a step is called with."""

    x: Any  # a pointer to (variables, width)
    forcing: Any  # a pointer to (size, width)
    parameters: Any  # a pointer to the model's values
    width: Any
    t: Any
    dt: Any


class Trace(NamedTuple):
    """What a function does to one member."""

    operations: Sequence[Operation]
    results: Sequence[int]  # the entry of each row of the result
    target: str  # the array that gets them: "x" for a model, and "forcing" for an operator


def _constant(value: float) -> Any:
    return VECTOR([value for _ in range(LANES)])


def _compute(builder: Any, name: str, operands: list[Any]) -> Any:
    if name in ("add", "sub", "mul", "div"):
        return getattr(builder, f"f{name}")(*operands)
    if name in ("maximum", "minimum"):  # If either operand is NaN, so is the result, as in NumPy.
        first, second = operands
        first_wins = builder.fcmp_ordered(">" if name == "maximum" else "<", first, second)
        first_is_nan = builder.fcmp_unordered("uno", first, first)
        return builder.select(builder.or_(first_wins, first_is_nan), first, second)
    if name in ("<", "<=", ">", ">=", "==", "!="):  # With NaN only != holds, as in NumPy.
        compare = builder.fcmp_unordered if name == "!=" else builder.fcmp_ordered
        return builder.select(compare(name, *operands), _constant(1.0), _constant(0.0))
    if name == "where":
        condition, if_true, if_false = operands
        return builder.select(builder.fcmp_unordered("!=", condition, _constant(0.0)), if_true, if_false)
    if name in ("sqrt", "fabs"):
        function_type = ir.FunctionType(VECTOR, [VECTOR])
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, operands)

    # Any other operation is a function of the C library, which takes one lane at a time.
    function_type = ir.FunctionType(VECTOR.element, [VECTOR.element for _ in operands])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    result = VECTOR(ir.Undefined)
    for lane in map(_INDEX, range(LANES)):
        number = builder.call(function, [builder.extract_element(operand, lane) for operand in operands])
        result = builder.insert_element(result, number, lane)
    return result


def _is_finite(builder: Any, vector: Any) -> Any:
    """Tell whether a vector's first lane is finite, which is when subtracting it from itself does not give NaN."""
    number = builder.extract_element(vector, _INDEX(0))
    difference = builder.fsub(number, number)
    return builder.fcmp_ordered("ord", difference, difference)


def _compute_shared(builder: Any, trace: Trace, step: _StepArguments) -> tuple[dict[int, Any], Any]:
    """Return the vectors that are the same for all members, by entry, and whether all the computed ones are finite."""
    values: dict[int, Any] = {}
    all_finite = cgutils.true_bit
    for entry, operation in enumerate(trace.operations):
        if operation.name == "constant":
            values[entry] = _constant(float.fromhex(str(operation.detail)))
        elif operation.name == "parameters":
            address = builder.gep(step.parameters, [_INDEX(operation.detail)])
            values[entry] = repeated(builder, builder.load(address))
        elif operation.name in ("t", "dt"):
            values[entry] = repeated(builder, getattr(step, operation.name))
        elif operation.name not in _MEMBER_INPUTS and all(source in values for source in operation.arguments):
            values[entry] = _compute(builder, operation.name, [values[source] for source in operation.arguments])
            all_finite = builder.and_(all_finite, _is_finite(builder, values[entry]))
    return values, all_finite


def _step_members(builder: Any, trace: Trace, step: _StepArguments, shared: dict[int, Any], column: Any) -> None:
    """Compute and store the results of the ``LANES`` members from ``column`` on."""

    def address(array: Any, row: Any) -> Any:
        offset = builder.add(builder.mul(_INDEX(row), step.width), column)
        return builder.bitcast(builder.gep(array, [offset]), VECTOR.as_pointer())

    # The trace is walked depth first from its results, so that few values are in use at any time.
    values = dict(shared)
    waiting = list(reversed(trace.results))
    while waiting:
        entry = waiting.pop()
        if entry in values:
            continue
        operation = trace.operations[entry]
        missing = [source for source in reversed(operation.arguments) if source not in values]
        if missing:
            waiting += [entry, *missing]
        elif operation.name in _MEMBER_INPUTS:
            values[entry] = builder.load(address(getattr(step, operation.name), operation.detail), align=8)
        else:
            values[entry] = _compute(builder, operation.name, [values[source] for source in operation.arguments])
    for row, entry in enumerate(trace.results):
        builder.store(values[entry], address(getattr(step, trace.target), row), align=8)


def _generate(builder: Any, trace: Trace, step: _StepArguments) -> Any:
    """Write the instructions of a whole step. The value that they give is 0, or 1 if the step failed."""
    shared, all_finite = _compute_shared(builder, trace, step)
    # Where a shared value is not finite, Python may raise, as it does for 1 / rate with a rate of 0. Such a step fails
    # here, which leaves it to the model in Python.
    with (
        builder.if_then(all_finite),
        cgutils.for_range_slice(builder, _INDEX(0), step.width, _INDEX(LANES)) as (column, _),
    ):
        _step_members(builder, trace, step, shared, column)
    return builder.zext(builder.not_(all_finite), _INDEX)


# Each trace gets a copy of _step in which this name stands for its own instructions. Here it is a placeholder.
run_trace: Any = None


def _step(state: Any, noise: Any, values: Any, work: Any, members: int, t: float, dt: float, seed: int) -> int:
    """This is the C function. It passes the fields of :class:`_StepArguments` in their order."""
    width = (members + LANES - 1) // LANES * LANES
    return run_trace((state, noise, values, width, t, dt))


def _cost(trace: Trace) -> int:
    """Add up the costs of the operations that the results depend on."""
    cost = _COST_OF_MEMORY * len(trace.results)
    needed = set(trace.results)
    for entry in reversed(range(len(trace.operations))):
        name, arguments, _ = trace.operations[entry]
        if entry not in needed:
            continue
        needed.update(arguments)
        if name in _MEMBER_INPUTS:
            cost += _COST_OF_MEMORY
        else:
            cost += _COST_OF_CALL if arguments and name not in _INLINE else 1
    return cost


def vectorize(trace: Trace) -> Any:
    """Compile a trace into a C function, which is cached on disk."""
    if _cost(trace) > _MOST_COST:
        raise TypeError("it is so large that its trace would take long to compile")

    @intrinsic
    def run_this_trace(_typing: Any, tuple_type: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            (packed,) = arguments
            return _generate(builder, trace, _StepArguments(*cgutils.unpack_tuple(builder, packed)))

        return types.intp(tuple_type), generate

    step = FunctionType(_step.__code__, globals() | {"run_trace": run_this_trace})
    name_in_cache = digest(repr(trace))[:24]
    return callback(step, STEP_SIGNATURE, name_in_cache)
