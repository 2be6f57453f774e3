"""Call a method's function with its keyword arguments.

All the numbers that configure one filter lie in one *settings vector*, so that a grid is a matrix with a row for each
point, and an estimate writes θ into a few places. A :class:`BoundFunction` knows which places are its arguments.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.failures import traceback_of, with_log
from nenkf_dask.methods.introspection import describe, undecorated, used_by
from nenkf_dask.methods.pickled_functions import used_indirectly
from nenkf_dask.methods.seeding import OwnGenerator, seeded, watched
from nenkf_dask.methods.user_code import UserCode

Kind = Literal["float", "int", "bool", "array"]

# What compiled code may take a function's place: code that is compared with it, none, or any, as in edition 2.
StandInRule = Literal["compared", "none", "trusted"]

_CONVERSIONS: dict[str, Callable[[Any], Any]] = {"float": float, "int": int, "bool": bool, "array": np.asarray}
_loaded: set[tuple[str, ...]] = set()  # the identities of the users' code that this process has run


class NeedsSeedError(Exception):
    """A function drew random numbers in a call that was given no seed."""


class ReturnError(ValueError):
    """A function returned something other than the array that it should."""


@dataclass(frozen=True)
class Argument:
    """Where one keyword argument lies among its function's ``values``."""

    name: str
    kind: Kind
    start: int
    shape: tuple[int, ...] = ()

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    def entries(self, values: Array) -> Any:
        if self.kind == "array":
            return values[self.start : self.stop].reshape(self.shape).copy()
        return values[self.start]


@dataclass(frozen=True)
class BoundFunction:
    """A function of ours or of the user's, with the layout of its keyword arguments. It can be sent to a worker."""

    source: Callable[..., Any] | UserCode | None  # None for a program, which has only the arguments
    arguments: tuple[Argument, ...] = ()
    constants: tuple[tuple[str, str | int], ...] = ()  # the keyword arguments that a float cannot hold, such as texts
    start: int = 0  # of its numbers in a settings vector
    stand_in: StandInRule = "compared"
    edition: int = 3  # of the experiment's rules

    @property
    def count(self) -> int:
        return max((argument.stop for argument in self.arguments), default=0)

    @property
    def places(self) -> slice:
        """Return its part of a settings vector. Those numbers are called its ``values``."""
        return slice(self.start, self.start + self.count)

    @property
    def user_code(self) -> UserCode | None:
        return self.source if isinstance(self.source, UserCode) else None

    @property
    def name(self) -> str:
        if isinstance(self.source, UserCode):
            return f"{self.source.module}:{self.source.function}"
        return f"{getattr(self.source, '__module__', '')}:{getattr(self.source, '__name__', '')}"

    @property
    def identity(self) -> str:
        """Return a text that is equal for equal functions with equal layouts."""
        if isinstance(self.source, UserCode):
            function = self.source.identity
        elif self.source is None:
            function = ("", "")
        else:
            function = (self.source.__module__, self.source.__qualname__)
        return repr((function, self.arguments, self.constants))

    def load(self) -> Callable[..., Any]:
        """Return the function itself. This runs a user's file, whose draws are the same in every process."""
        assert self.source is not None
        if not isinstance(self.source, UserCode):
            return self.source
        identity = (self.source.module, *self.source.identity)
        if self.source.pickled or identity in _loaded:  # Then no file is run.
            return self.source.load()
        with seeded(0, usual_kind=True):
            function = self.source.load()
        _loaded.add(identity)
        return function

    def keywords(self, values: Array) -> dict[str, Any]:
        numbers = {argument.name: _CONVERSIONS[argument.kind](argument.entries(values)) for argument in self.arguments}
        return numbers | dict(self.constants)


class Caller:
    """A loaded function, which is called so that its random draws repeat and its overflows are silent."""

    def __init__(self, bound: BoundFunction) -> None:
        self.function = bound.load()
        self._bound = bound
        self._parameters = inspect.signature(self.function).parameters
        self._array_names = [argument.name for argument in bound.arguments if argument.kind == "array"]
        self._takes_rng = self.takes("rng")
        self.may_draw = self._takes_rng or bound.user_code is not None
        used = used_by(self.function) if bound.user_code else []
        used += used_indirectly(used, in_single_files=True)
        self._own_generators = tuple(item for item in used if isinstance(item, OwnGenerator))
        self._has_drawn = bool(self._own_generators)
        self._sets_its_own_seed = False

    def takes(self, name: str) -> bool:
        return name in self._parameters

    def run(self, work: Callable[[Callable[..., Any]], Any], values: Array, seed: int | None) -> Any:
        """Return ``work(function)``, in which the function has its keyword arguments and draws from ``seed``.

        Without a seed, a function that draws raises NeedsSeedError.
        """
        if seed is None and (self._takes_rng or self._own_generators):
            raise NeedsSeedError
        attempt = partial(self._attempt, work, values, seed)
        if self._bound.user_code is None:
            return attempt()
        if seed is None or not self._has_drawn:
            result, may_have_drawn = watched(attempt)
            if not may_have_drawn:
                return result
        with seeded(seed or 0, self._own_generators, usual_kind=self._sets_its_own_seed) as use:
            result = attempt()
        if use.set_its_own_seed and self._bound.edition >= 3:
            self._sets_its_own_seed = True
            return self.run(work, values, seed)
        self._has_drawn |= use.drew
        if seed is None and use.drew:
            raise NeedsSeedError
        return result

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def _attempt(self, work: Callable[[Callable[..., Any]], Any], values: Array, seed: int | None) -> Any:
        keywords = self._bound.keywords(values)
        if self._takes_rng:
            keywords["rng"] = np.random.default_rng(seed)
        arrays = self._array_names
        if not arrays:
            return work(partial(self.function, **keywords))

        def with_copies(*arguments: Any, **more: Any) -> Any:
            """The function may change an array in place, and the next call still gets it as it was written."""
            return self.function(*arguments, **more, **keywords | {name: keywords[name].copy() for name in arrays})

        return work(with_copies)

    def checked(self, result: Any, shape: tuple[int | str, ...], meaning: str) -> Array:
        """Return ``result`` as an array of floats. ``meaning`` says what it should be, for the error if it is not."""
        if np.shape(result) == shape and not np.iscomplexobj(result):
            return np.array(result, dtype=float)
        code = getattr(undecorated(self.function), "__code__", None)
        place = f"{Path(code.co_filename).name}, line {code.co_firstlineno}: " if code else ""
        name = getattr(self.function, "__name__", "the function")
        returned = "nothing" if result is None else f"{np.asarray(result).dtype} of shape {np.shape(result)}"
        expected = str(shape).replace("'", "")
        raise ReturnError(f"{place}{name} returned {returned}. It should return {meaning} = {expected}")


def explain(error: BaseException, function: BoundFunction | None = None) -> str:
    if isinstance(error, ReturnError):
        return str(error)
    code = getattr(function and function.source, "__code__", None)  # of a method that lies in the package
    return describe(error, code.co_filename if code else "")


def failure_of(error: BaseException, function: BoundFunction | None = None) -> str:
    """Explain an error that ends a run, with its traceback as the log."""
    return with_log(explain(error, function), traceback_of(error))
