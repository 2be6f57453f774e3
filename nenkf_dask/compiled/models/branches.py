"""Notice when code that numba has compiled takes a branch on which it has not been compared with Python yet.

A model may first take a branch late in a run, and only for a moment. So each of its blocks of straight code is made to
begin by looking itself up in a table of bytes, and to leave a mark there if it is new. Compiled code finds the table by
a symbol's name, and not by its address, so that it can be cached.
"""

import operator
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import ir, ir_utils
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import InlineInlinables
from numba.extending import intrinsic

from nenkf_dask.compiled.jit import HelperCompiler

MOST_BLOCKS = 4096

# What the table says of a block. Its first byte is no block's, and is NEW while any other is.
_UNSEEN = 0
_NEW = 1
_COMPARED = 2
_BYTE = llvm.IntType(8)
_OF_TWO_FLOATS = types.boolean(types.float64, types.float64)

_tables: dict[str, np.ndarray] = {}  # by their symbols. Compiled code may use them for as long as the process lives.


class Branches:
    """The table of one compiled model, which ``name`` tells from all others."""

    def __init__(self, name: str) -> None:
        self._symbol = f"nenkf_branches_{name}"
        self._table = _tables.setdefault(self._symbol, np.zeros(1 + MOST_BLOCKS, np.uint8))
        self._blocks = 0
        llvmlite.binding.add_symbol(self._symbol, self._table.ctypes.data)

    def forget(self) -> None:
        """Let every block count as new again."""
        self._table[...] = _UNSEEN

    def settle(self, were_compared: bool) -> None:
        """Take away the marks of the new blocks. Unless they were compared, they will be new the next time too."""
        self._table[0] = _UNSEEN
        self._table[self._table == _NEW] = _COMPARED if were_compared else _UNSEEN

    def has_new(self) -> Any:
        """Make a function for compiled code, which says whether any block is marked as new."""

        @intrinsic
        def has_new(_typing: Any) -> Any:
            def generate(_context: Any, builder: Any, *_: Any) -> Any:
                return builder.icmp_unsigned("==", builder.load(self._address(builder, 0)), _BYTE(_NEW))

            return types.boolean(), generate

        return has_new

    def compiler(self) -> type[Compiler]:
        """Make a ``pipeline_class`` for numba, whose functions mark their blocks in this table."""

        class MarkingCompiler(HelperCompiler):
            def define_pipelines(compiler) -> Any:
                compiler.state.branches = self
                (pipeline,) = super().define_pipelines()
                pipeline.add_pass_after(_MarkBlocks, InlineInlinables)
                pipeline.finalize()
                return [pipeline]

        return MarkingCompiler

    def new_marker(self) -> Any:
        """Make a function for compiled code, which marks one more block."""
        self._blocks += 1
        block = self._blocks
        if block > MOST_BLOCKS:
            raise OverflowError("The model has too many branches.")

        @intrinsic
        def mark(_typing: Any) -> Any:
            def generate(context: Any, builder: Any, *_: Any) -> Any:
                is_unseen = builder.icmp_unsigned("==", builder.load(self._address(builder, block)), _BYTE(_UNSEEN))
                with builder.if_then(is_unseen, likely=False):
                    builder.store(_BYTE(_NEW), self._address(builder, block))
                    builder.store(_BYTE(_NEW), self._address(builder, 0))
                return context.get_dummy_value()

            return types.none(), generate

        return mark

    def power_guard(self) -> Any:
        """Make a function of a base and an exponent, which has the step compared if numba's power is not Python's.

        That depends on the values alone. Of two whole numbers, Python's is a fraction or may be of any size.
        """

        @intrinsic
        def guard(_typing: Any, base_type: Any, exponent_type: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                if all(isinstance(kind, types.Integer | types.Boolean) for kind in signature.args):
                    pairs = zip(arguments, signature.args, strict=True)
                    numbers = [context.cast(builder, value, kind, types.float64) for value, kind in pairs]
                    is_doubtful = context.compile_internal(builder, _is_doubtful_power, _OF_TWO_FLOATS, numbers)
                    with builder.if_then(is_doubtful, likely=False):
                        builder.store(_BYTE(_NEW), self._address(builder, 0))
                return context.get_dummy_value()

            return types.none(base_type, exponent_type), generate

        return guard

    def _address(self, builder: Any, place: int) -> Any:
        table = builder.module.globals.get(self._symbol)
        if table is None:
            table = llvm.GlobalVariable(builder.module, llvm.ArrayType(_BYTE, len(self._table)), self._symbol)
        return builder.gep(table, [llvm.IntType(64)(0), llvm.IntType(64)(place)])


def _is_doubtful_power(base: float, exponent: float) -> bool:
    return exponent < 0 or abs(base) ** exponent >= 2.0**63


@register_pass(mutates_CFG=False, analysis_only=False)
class _MarkBlocks(FunctionPass):
    """Put a call of a marker at the start of each block that an ``if`` or a loop can lead to, and guard powers."""

    _name = "mark_blocks"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        for block in list(blocks.values()):
            if isinstance(block.terminator, ir.Branch):
                for label in block.terminator.get_targets():
                    _insert_call(blocks[label], 0, state.branches.new_marker(), [])
        guard = state.branches.power_guard()
        for block in blocks.values():
            for position in reversed(range(len(block.body))):
                if operands := _operands_of_power(block.body[position], state.func_ir):
                    _insert_call(block, position, guard, operands)
        state.typingctx.refresh()  # It has to learn of the new markers.
        return True


def _operands_of_power(statement: Any, function: Any) -> list[Any]:
    """Return the base and the exponent, if the statement computes ``a ** b``, ``a **= b`` or ``pow(a, b)``."""
    value = getattr(statement, "value", None)
    if not isinstance(value, ir.Expr):
        return []
    if value.op in ("binop", "inplace_binop") and value.fn in (operator.pow, operator.ipow):
        return [value.lhs, value.rhs]
    if value.op == "call" and len(value.args) == 2:
        callee = ir_utils.guard(ir_utils.get_definition, function, value.func)
        return list(value.args) if isinstance(callee, ir.Global) and callee.value is pow else []
    return []


def _insert_call(block: Any, position: int, function: Any, arguments: list[Any]) -> None:
    place = block.loc
    callee = block.scope.make_temp(place)
    result = block.scope.make_temp(place)
    block.body[position:position] = [
        ir.Assign(ir.Global("mark", function, place), callee, place),
        ir.Assign(ir.Expr.call(callee, arguments, (), place), result, place),
    ]
