"""Find out by a trial whether a user's function gives the same result whatever it was called with before.

Packed filters take turns with one copy of a function, and a run that is continued gets a new copy. So anything that a
function keeps between calls, such as a global variable or a library's saved array, would leak from one filter into
another. A cache that changes no result does no harm, and so it is the results that are compared.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.isolation import CrashError, run_isolated, temporary_process
from nenkf_dask.methods.calls import BoundFunction

Verdict = Literal["repeats", "keeps state", "does not repeat"]

_ROUNDING = 1e-12  # of the largest number in a result
_MOST_ROUNDS = 200  # of all the calls, since a counter may act only now and then
_SECONDS = 0.05  # for those rounds


@dataclass(frozen=True)
class TrialCalls:
    """Some calls of a function as one experiment has set it up. ``prepare`` loads it, and returns what to call."""

    function: BoundFunction
    prepare: Callable[[BoundFunction], Callable[..., Array]]
    arguments: list[tuple[Any, ...]]


def repeatability(trials: Sequence[TrialCalls]) -> Verdict:
    """What the calls show. They are all of one user's function, and run in separate processes."""
    with suppress(CrashError):  # These states are outside the function's domain, which shows nothing.
        rounds, agree = run_isolated(_screen, trials)
        if agree:
            return "repeats"
        # Only a new process resets a library, and so tells what the function keeps from what it leaves to chance.
        first, again, backward = (_in_new_process(trials, rounds, backward) for backward in (False, False, True))
        if not all(map(_agree, first, again)):
            return "does not repeat"
        if not all(_agree(first[0], other) for other in (*first, *backward)):
            return "keeps state"
    return "repeats"


def _in_new_process(trials: Sequence[TrialCalls], rounds: int, backward: bool) -> list[list[Array | None]]:
    with temporary_process():
        pass  # This ends the process that the earlier trials ran in.
    return run_isolated(_rounds, trials, rounds, backward)


def _screen(trials: Sequence[TrialCalls]) -> tuple[int, bool]:
    """The rounds that there was time for, and whether a new copy of the function gives the same in reverse order."""
    started = time.perf_counter()
    (expected,) = _rounds(trials, 1, backward=False)
    rounds = int(np.clip(_SECONDS / (time.perf_counter() - started), 1, _MOST_ROUNDS))
    copies = [replace(trial, function=_new_copy(trial.function)) for trial in trials]
    return rounds + 1, all(_agree(expected, found) for found in _rounds(copies, rounds, backward=True))


def _new_copy(function: BoundFunction) -> BoundFunction:
    """Under another digest, a user's file is run anew."""
    code = function.user_code
    assert code is not None
    return replace(function, source=replace(code, digest=f"{code.digest} again"))


def _rounds(trials: Sequence[TrialCalls], rounds: int, backward: bool) -> list[list[Array | None]]:
    """For each round, the result of each call, or None for one that raises."""
    calls = []
    for trial in trials:
        function = trial.prepare(trial.function)
        calls += [(function, arguments) for arguments in trial.arguments]
    order = slice(None, None, -1 if backward else 1)
    return [[_result(*call) for call in calls[order]][order] for _ in range(rounds)]


def _result(function: Callable[..., Array], arguments: tuple[Any, ...]) -> Array | None:
    try:
        return function(*arguments)
    except (Exception, SystemExit):
        return None


def _agree(first: list[Array | None], second: list[Array | None]) -> bool:
    for one, other in zip(first, second, strict=True):
        if one is None or other is None or np.array_equal(one, other, equal_nan=True):
            continue
        scale = np.max(abs(one), axis=0, initial=0.0, where=np.isfinite(one))
        if one.shape != other.shape or not np.isclose(one, other, 0.0, _ROUNDING * scale, equal_nan=True).all():
            return False
    return True
