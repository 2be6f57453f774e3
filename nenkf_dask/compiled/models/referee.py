"""Compare compiled code with the Python function that it stands in for, while it runs.

Neither tracing nor numba promises Python's meaning: in numba, whole numbers overflow and ``10**-1`` is 0. So a kernel
hands some of its calls to a :class:`Referee`, which makes them both ways. Those are a call that takes a new branch, and
as many others as fit into a small share of the time. Where the two agree, the run goes on with the compiled result, so
a comparison changes no bit. Where they differ, :class:`DifferenceError` ends the work, and it is done again in Python.
"""

import ctypes
import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.compiled.models.branches import Branches
from nenkf_dask.compiled.models.convention import C_STEP, NUMBERS
from nenkf_dask.errors import DifferenceError
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.status import FAILED
from nenkf_dask.methods.calls import BoundFunction, explain, failure_of

_SHARE = 0.01  # of the time, for comparisons
_ALLOWANCE = 0.05  # seconds of comparisons that a new experiment starts with, which is all of a small one
_FEWEST_MEMBERS = 2  # that are compared at a run's end once that time is used up
_ROUNDING = 1e-12  # relative to the number that a step replaces
_CANCELLATION = 1e-8  # relative to the most that a step changes the variable, which is often a difference of terms
_NUDGE = 1e-12  # A relative change of the inputs, whose effect on the result counts as rounding too.
_NUDGES = 3


@dataclass
class Pace:
    """How often one function is compared in this process."""

    gap: int = 0  # calls between two comparisons
    credit: float = 0.0  # seconds
    counted_until: float = field(default_factory=time.monotonic)

    def spend(self, seconds: float) -> None:
        """Pay for a comparison, and let the next one come sooner or later."""
        now = time.monotonic()
        self.credit = min(self.credit + _SHARE * (now - self.counted_until), _ALLOWANCE) - seconds
        self.counted_until = now
        self.gap = self.gap // 2 if self.credit > 0 else min(2 * self.gap + 1, 2**30)


@dataclass
class StandIn:
    """What runs in place of a Python function. It is made once in each process."""

    how: str  # in words
    compiled: Any = None  # a C function, or None if the function runs in Python
    is_ours: bool = False  # A kernel that is written by hand is compared by the package's tests instead.
    branches: Branches | None = None
    paces: dict[Hashable, Pace] = field(default_factory=dict)  # by the ensemble's size and the whole-number parameters
    latest: Pace | None = None  # that of the runs for which ``branches`` holds


@dataclass(frozen=True)
class Call:
    """The arguments of a model's step, or of an operator."""

    x: Array  # (members, variables)
    forcing: Array  # (members, size). For an operator it is (members, observations), and only its shape counts.
    values: Array
    t: float
    dt: float
    seed: int


@dataclass(frozen=True)
class Original:
    """A Python function, in the form that ``convention.py`` gives it."""

    function: BoundFunction | None  # None for an operator of ours
    run: Callable[[Call], Array]
    rows: tuple[int, int]  # of the C function's two arrays
    values_at: Callable[[Array, float], Array]  # its values, from a settings vector and the time
    dt: float
    is_operator: bool


class Referee:
    """A referee serves one batch. A kernel calls ``address``, and ``fallback`` if that fails or is due for a check.

    ``settings`` is the vector of one of the batch's filters.
    """

    def __init__(self, original: Original, stand_in: StandIn, members: int, settings: Array) -> None:
        values = original.values_at(settings, 0.0)
        self.seconds = 0.0  # that comparisons have taken
        self.is_operator = original.is_operator
        self.runs_in_python = stand_in.compiled is None
        self.compares = not (self.runs_in_python or stand_in.is_ours)
        self._original = original
        self._stand_in = stand_in
        self._count = len(values)
        self._failures: dict[int, str] = {}  # why a call failed, by the address of its ensemble
        self._checked_values: set[bytes] = set()
        self._error: BaseException | None = None
        self._callback = C_STEP(self._judge if self.compares else self._call_python)
        python_address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.address: int = python_address if self.runs_in_python else stand_in.compiled.address
        self.fallback = python_address if self.compares else 0
        self._pace = self._find_pace(members, values) if self.compares else Pace()
        self.countdown = np.array([self._pace.gap], np.intp)  # the calls until the next comparison

    def _find_pace(self, members: int, values: Array) -> Pace:
        stand_in = self._stand_in
        arguments = self._original.function.arguments if self._original.function else ()
        whole_numbers = [values[argument.start] for argument in arguments if argument.kind in ("int", "bool")]
        pace = stand_in.paces.setdefault((members, *whole_numbers), Pace(credit=_ALLOWANCE))
        if stand_in.branches and (pace is not stand_in.latest or pace.credit > 0):
            stand_in.branches.forget()
        stand_in.latest = pace
        return pace

    def why_failed(self, ensemble: Array) -> str:
        """Say why a call on this ensemble failed. Raises DifferenceError if that is the cause."""
        if self._error:
            raise self._error
        return self._failures.pop(ensemble.ctypes.data, "")

    def explain_failures(self, ensembles: Array, status: Array, reason: Array) -> None:
        """After a kernel has run, give a reason to each filter whose call failed, or raise DifferenceError."""
        if self._failures or self._error:
            for index in map(tuple, np.argwhere((status == FAILED) & (reason == ""))):
                reason[index] = self.why_failed(ensembles[index])

    def check(self, x: Array, forcing: Array, settings: Array, t: float, *, in_full: bool = False) -> None:
        """Compare one call outside a kernel, for states (members, variables) and one filter's ``settings``.

        Unless it is ``in_full``, a few members may stand for all, and one filter for those with the same parameters.
        """
        original = self._original
        code = original.function.user_code if original.function else None
        values = original.values_at(settings, t)
        must_save_time = not in_full and self._pace.credit <= 0
        if must_save_time and values.tobytes() in self._checked_values:
            return
        if must_save_time and not (code and code.coupled_members):
            x = x[:_FEWEST_MEMBERS]
        self._checked_values.add(values.tobytes())
        variables, columns = original.rows
        second = np.zeros((len(x), columns)) if original.is_operator else forcing[: len(x)]
        self._compare(Call(x[:, :variables], second, values, t, original.dt, seed=0))

    def _call_python(self, *arguments: Any) -> int:
        """Serve as the C function of a model or an operator that runs in Python."""
        call = self._call_of(*arguments)
        target = call.forcing if self.is_operator else call.x
        try:
            target[...] = self._original.run(call)
        except BaseException as error:  # Nothing may be raised through a C caller, not even SystemExit.
            who = "The operator failed: " if self.is_operator else ""
            self._failures[call.x.ctypes.data] = who + failure_of(error, self._original.function)
            return 1
        return 0

    def _judge(self, *arguments: Any) -> int:
        """Serve as the C function ``fallback``, which returns the calls until the next comparison, or -1 on failure."""
        try:
            works = self._compare(self._call_of(*arguments))
        except BaseException as error:  # Nothing may be raised through a C caller.
            self._error = error
            return -1
        # Where the compiled code fails, Python runs instead, and can say what went wrong.
        failed = self._call_compiled(*arguments) if works else self._call_python(*arguments)
        return -1 if failed else self._pace.gap

    def _call_compiled(self, state: Any, second: Any, values: Any, _work: Any, *numbers: Any) -> int:
        """Call the compiled code, and let it take new branches."""
        return C_STEP(self.address)(state, second, values, ctypes.byref(ctypes.c_double(1.0)), *numbers)

    def _call_of(
        self, state: Any, second: Any, values: Any, _work: Any, members: int, t: float, dt: float, seed: int
    ) -> Call:
        """Wrap a C function's arguments. The arrays are views, so a change to them reaches the kernel."""
        variables, size = self._original.rows
        x = np.ctypeslib.as_array(state, (variables, padded(members)))[:, :members].T
        forcing = np.ctypeslib.as_array(second, (size, padded(members)))[:, :members].T
        return Call(x, forcing, np.array(values[: self._count]), t, dt, seed)

    def _compare(self, call: Call) -> bool:
        """Tell whether the compiled code works. Raises DifferenceError if its result is not Python's."""
        started = time.perf_counter()
        branches = self._stand_in.branches
        if branches:
            branches.settle(were_compared=False)
        found = self._compiled_result(call)
        is_comparable = found is not None and not has_blown_up(call.x)
        if found is not None and is_comparable:
            self._require_same(call, found)
        if branches:
            branches.settle(were_compared=is_comparable)
        seconds = time.perf_counter() - started
        self.seconds += seconds
        self._pace.spend(seconds)
        return found is not None

    def _compiled_result(self, call: Call) -> Array | None:
        """Say what the compiled code makes of copies of a call's arrays, or None if it fails."""
        members = len(call.x)
        state, second = (aligned_zeros(rows, padded(members)) for rows in self._original.rows)
        state[:, :members] = call.x.T
        second[:, :members] = call.forcing.T
        pointers = [array.ctypes.data_as(NUMBERS) for array in (state, second, call.values)]
        if self._call_compiled(*pointers, None, members, call.t, call.dt, call.seed):
            return None
        return (second if self.is_operator else state)[:, :members].T

    @np.errstate(all="ignore")
    def _require_same(self, call: Call, found: Array) -> None:
        function = self._original.function
        assert function is not None
        if function.stand_in == "trusted":
            return
        place = f"At t = {call.t:.10g}, the compiled {function.name}"
        try:
            expected = self._original.run(call)
        except OverflowError:  # Python's own floats raise this where NumPy's and compiled code go on with infinity.
            return
        except (Exception, SystemExit) as error:
            if np.isfinite(found).all():
                raise DifferenceError(f"{place} gave numbers, but Python did not: {explain(error, function)}") from None
            return
        differs = self._beyond_rounding(call, found, expected)
        if differs.any():
            member, column = np.argwhere(differs)[0]
            what = "observation" if self.is_operator else "variable"
            numbers = f"{found[member, column]:.15g} for {what} {column}"
            raise DifferenceError(f"{place} gave {numbers}, where Python gives {expected[member, column]:.15g}.")

    def _beyond_rounding(self, call: Call, found: Array, expected: Array) -> Array:
        """Say which of the results (members, columns) differ by more than rounding explains, as a mask."""
        differs = (found != expected) & (np.isfinite(found) | np.isfinite(expected))
        if not differs.any():
            return differs
        replaced = np.zeros(1) if self.is_operator else call.x
        error = np.nan_to_num(abs(found - expected), nan=math.inf, posinf=math.inf)
        change = np.max(abs(expected - replaced), axis=0, initial=0.0, where=np.isfinite(expected))
        differs &= ~(error <= _ROUNDING * abs(replaced) + _CANCELLATION * change)
        rng = np.random.default_rng(0)
        for _ in range(_NUDGES):  # Terms that cancel, or a step with many stages, make more of each rounding.
            if not differs.any():
                break
            x, forcing = (array * rng.normal(1.0, _NUDGE, array.shape) for array in (call.x, call.forcing))
            try:
                nudged = self._original.run(replace(call, x=x, forcing=forcing))
            except (Exception, SystemExit):
                break
            differs &= ~(error <= abs(nudged - expected))
        return differs
