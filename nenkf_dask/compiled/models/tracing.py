"""Run a user's model once on symbols, to learn the arithmetic that it does to one member.

The model gets arrays of :class:`Symbol` in place of numbers, and each operation on a symbol is recorded on a
:class:`Tape`. NumPy does the rest, since rolling, slicing, sums, matrix products and loops all run on arrays of
objects. A comparison gives a :class:`Condition`, from which ``np.where`` records both of its branches. Tracing fails
with an exception if Python itself branches on the state, ``t`` or a parameter, as an ``if`` does.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, partialmethod
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from nenkf_dask.compiled.models.purity import require_inert
from nenkf_dask.methods.introspection import undecorated

_MOST_OPERATIONS = 10_000  # With more, compiling takes long and the code outgrows the processor's caches.
_MOST_FACTORS = 8  # A power with a whole exponent up to this is recorded as a product.

# The functions of NumPy and of math that are recorded as one operation, each with that operation's name.
_UNARY = ("exp", "expm1", "log", "log1p", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt", "fabs")
_RECORDED = {
    **{getattr(np, name): name for name in (*_UNARY, "maximum", "minimum")},
    **{getattr(math, name): name for name in _UNARY},
}
_AS_OPERATOR: dict[np.ufunc, Callable[..., Any]] = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}
_LOSE_THE_SUBCLASS = (np.array, np.asarray, np.column_stack, np.concatenate, np.copy, np.hstack, np.stack)
_REFLECTED = {"<": "__gt__", "<=": "__ge__", ">": "__lt__", ">=": "__le__", "==": "__eq__", "!=": "__ne__"}


class Operation(NamedTuple):
    """An operation is one entry of a tape."""

    name: str  # "constant", the name of an input, or that of a function
    arguments: tuple[int, ...] = ()  # of a function: the numbers of earlier entries
    detail: str | int = 0  # a constant's hexadecimal digits, or the place in an input


class Tape:
    """A tape records the operations so far, and one that is repeated only once."""

    def __init__(self) -> None:
        self.entries: dict[Operation, int] = {}  # each with its number
        self.most_operations = _MOST_OPERATIONS

    def add(self, operation: Operation) -> "Symbol":
        if len(self.entries) > self.most_operations:
            raise TypeError(f"it takes over {_MOST_OPERATIONS:,} operations for each member")
        entry = self.entries.setdefault(operation, len(self.entries))
        return Symbol(self, entry)

    def inputs(self, name: str, count: int) -> Any:
        return np.array([self.add(Operation(name, (), place)) for place in range(count)], object).view(Symbols)

    def number(self, value: Any) -> int:
        """Return the number of a symbol's entry. A plain number is first recorded as a constant."""
        if isinstance(value, Symbol):
            return value.entry
        return self.add(Operation("constant", (), float(value).hex())).entry

    def apply(self, name: str, *values: Any) -> "Symbol":
        """Record a function of symbols and numbers, and return the symbol of its result."""
        arguments = tuple(self.number(value) for value in values)
        return self.add(Operation(name, arguments))

    def stand_in(self, item: Any) -> Any:
        """Say what the traced model sees in place of something that it refers to by name.

        Functions of ``numpy`` and ``math`` that need real numbers are replaced by ones that take symbols. Anything else
        stays as it is, unless :func:`require_inert` refuses it.
        """
        item = require_inert(undecorated(item))
        if item is np or item is math:
            return _Module(item, self.stand_in)
        if item is np.zeros or item is np.empty:
            return partial(_filled, 0.0)
        if item is np.ones:
            return partial(_filled, 1.0)
        if item is np.clip:
            return self._clip
        if item is np.where:
            return self._recording("where", 3)
        if isinstance(item, np.ufunc) and item in _AS_OPERATOR:
            return _AS_OPERATOR[item]
        if callable(item) and item in _RECORDED:
            return self._recording(_RECORDED[item], getattr(item, "nin", 1))
        if any(item is function for function in _LOSE_THE_SUBCLASS):
            return _keeping_symbols(item)
        return item

    def _recording(self, name: str, argument_count: int) -> Callable[..., Any]:
        return _keeping_symbols(np.frompyfunc(partial(self.apply, name), argument_count, 1))

    def _clip(self, x: Any, low: Any, high: Any) -> Any:
        maximum = self.stand_in(np.maximum)
        minimum = self.stand_in(np.minimum)
        return minimum(maximum(x, low), high)


def _filled(value: float, shape: Any, dtype: Any = float) -> Any:
    """Fill a new array with a value. One that should hold floats holds objects instead, so that it can take symbols."""
    return np.full(shape, value, object).view(Symbols) if np.dtype(dtype) == float else np.full(shape, value, dtype)


def _keeping_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of NumPy's whose arrays of objects come back as :class:`Symbols`."""

    def call(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)
        return result.view(Symbols) if isinstance(result, np.ndarray) and result.dtype == object else result

    return call


class Symbols(np.ndarray):
    """An array of symbols. A plain array would turn the result of each comparison into True or False at once."""

    def _compare(self, comparison: np.ufunc, other: Any) -> Any:
        return comparison(self, other, dtype=object)

    __lt__ = partialmethod(_compare, np.less)  # type: ignore[assignment]
    __le__ = partialmethod(_compare, np.less_equal)  # type: ignore[assignment]
    __gt__ = partialmethod(_compare, np.greater)  # type: ignore[assignment]
    __ge__ = partialmethod(_compare, np.greater_equal)  # type: ignore[assignment]
    __eq__ = partialmethod(_compare, np.equal)  # type: ignore[assignment]
    __ne__ = partialmethod(_compare, np.not_equal)  # type: ignore[assignment]


class _Module:
    """``numpy`` or ``math``, with a stand-in for each of its attributes."""

    def __init__(self, module: ModuleType, stand_in: Callable[[Any], Any]) -> None:
        self._module = module
        self._stand_in = stand_in

    def __getattr__(self, name: str) -> Any:
        return self._stand_in(getattr(self._module, name))


class Symbol:
    """A number whose value is not known. It is the result of one entry of a tape."""

    def __init__(self, tape: Tape, entry: int) -> None:
        self.tape = tape
        self.entry = entry

    def _binary(self, name: str, other: Any, *, swapped: bool = False) -> Any:
        """Record an operation with this symbol on its left, or on its right if ``swapped``."""
        if not isinstance(other, Symbol | Real):
            return NotImplemented  # If the other is an array, NumPy then calls again for each of its elements.
        if isinstance(self, Condition) and isinstance(other, Condition | bool):
            raise TypeError("it does arithmetic on two conditions, where True + True may be 1 or 2. Use & and |")
        if swapped:
            return self.tape.apply(name, other, self)
        return self.tape.apply(name, self, other)

    __add__ = partialmethod(_binary, "add")
    __radd__ = partialmethod(_binary, "add", swapped=True)
    __sub__ = partialmethod(_binary, "sub")
    __rsub__ = partialmethod(_binary, "sub", swapped=True)
    __mul__ = partialmethod(_binary, "mul")
    __rmul__ = partialmethod(_binary, "mul", swapped=True)
    __truediv__ = partialmethod(_binary, "div")
    __rtruediv__ = partialmethod(_binary, "div", swapped=True)
    __rpow__ = partialmethod(_binary, "pow", swapped=True)

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, Real) and exponent in range(2, _MOST_FACTORS + 1):
            product = self
            for _ in range(round(float(exponent)) - 1):
                product = product * self
            return product
        return self._binary("pow", exponent)

    def __neg__(self) -> "Symbol":
        return self.tape.apply("mul", -1.0, self)

    def __abs__(self) -> "Symbol":
        return self.tape.apply("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("it branches on a value, which np.where can do without an if")

    def __float__(self) -> float:
        raise TypeError("it needs the state, t or a parameter as a plain number")

    def _compare(self, name: str, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            other = other.astype(object).view(Symbols)
            return getattr(other, _REFLECTED[name])(self)
        if not isinstance(other, Symbol | Real):
            return NotImplemented
        return Condition(self.tape, self.tape.apply(name, self, other).entry)

    __lt__ = partialmethod(_compare, "<")
    __le__ = partialmethod(_compare, "<=")
    __gt__ = partialmethod(_compare, ">")
    __ge__ = partialmethod(_compare, ">=")
    __eq__ = partialmethod(_compare, "==")  # type: ignore[assignment]
    __ne__ = partialmethod(_compare, "!=")  # type: ignore[assignment]


class Condition(Symbol):
    """The result of a comparison. As a number it is 1 or 0."""

    def _combine(self, name: str, other: Any) -> Any:
        if not isinstance(other, Condition | bool | np.bool_):
            return NotImplemented
        return Condition(self.tape, self.tape.apply(name, self, other).entry)

    __and__ = __rand__ = partialmethod(_combine, "minimum")
    __or__ = __ror__ = partialmethod(_combine, "maximum")

    def __invert__(self) -> "Condition":
        return Condition(self.tape, self.tape.apply("sub", 1.0, self).entry)
