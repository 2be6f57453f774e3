"""Find out by a trial whether a user's function gives the same result whatever it was called with before.

Packed filters take turns with one copy of a function, and a run that is continued gets a new copy. So anything that a
function keeps between calls, such as a global variable or a library's saved array, would leak from one filter into
another. A cache that changes no result does no harm, and so it is the results that are compared.
"""

import dis
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import NotInstalledError
from nenkf_dask.isolation import CrashError, end_process
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.introspection import is_users_function, nested_code, used_by
from nenkf_dask.methods.pickled_functions import used_indirectly
from nenkf_dask.methods.trial_site import raise_if_not_installed, run_trial
from nenkf_dask.models.interface import BoundModel

Verdict = Literal["repeats", "keeps state", "does not repeat"]

_ROUNDING = 1e-12  # of the largest number in a result
_MOST_ROUNDS = 200  # of all the calls, since a counter may act only now and then
_SECONDS = 0.05  # for those rounds


@dataclass(frozen=True)
class TrialCalls:
    """``prepare`` loads the function as one experiment has set it up, and returns what to call with the arguments."""

    function: BoundFunction
    prepare: Callable[[BoundFunction], Callable[..., Array]]
    arguments: list[tuple[Any, ...]]


def step_of(model: BoundModel, function: BoundFunction) -> Callable[..., Array]:
    """This prepares a model. It is in this file so that the separate process need not import a whole plan."""
    return replace(model, function=function).numpy_step()


def repeatability(trials: Sequence[TrialCalls]) -> Verdict:
    """Return what the calls show. They are all of one user's function, and run in separate processes."""
    with suppress(CrashError, NotInstalledError):  # A failure shows nothing about state. Later trials report it.
        rounds, agree = run_trial(_screen, trials)
        if agree:
            return "repeats"
        # Only a new process resets a library, and so tells what the function keeps from what it leaves to chance.
        first = _in_new_process(trials, rounds, 0)
        if not all(map(_agree, first, _in_new_process(trials, rounds, 0))):
            return "does not repeat"
        others = [results for start in _other_starts(trials) for results in _in_new_process(trials, rounds, start)]
        if not all(_agree(first[0], results) for results in (*first, *others)):
            return "keeps state"
    return "repeats"


def untried_assignments(trials: Sequence[TrialCalls]) -> list[str]:
    """Return the global variables that the function may assign to, and the calls left alone. They may hold state."""
    with suppress(CrashError, NotInstalledError):
        return run_trial(_untried_assignments, trials)
    return []


def _untried_assignments(trials: Sequence[TrialCalls]) -> list[str]:
    copies = [_new_copy(trial, -1) for trial in trials]
    if copies[0].function.user_code and copies[0].function.user_code.pickled:
        return []  # Each set-up has globals of its own, which cannot be looked at from here.
    assigned = _assigned_globals(trials[0].function.load())
    if not assigned:
        return []
    assigned = _assigned_globals(copies[0].function.load())
    before = [namespace.get(name) for namespace, name in assigned]
    _rounds(copies, 1, 0)
    return sorted({name for (namespace, name), old in zip(assigned, before, strict=True) if namespace.get(name) is old})


def _assigned_globals(function: Callable[..., Any]) -> list[tuple[dict[str, Any], str]]:
    """Return the namespace and the name of each global variable that a function, or one that it calls, assigns to."""
    used = used_by(function)
    assigned = []
    for each in filter(is_users_function, used + used_indirectly(used, in_single_files=True)):
        instructions = [
            instruction for code in nested_code(each.__code__) for instruction in dis.get_instructions(code)
        ]
        assigned += [(each.__globals__, found.argval) for found in instructions if found.opname == "STORE_GLOBAL"]
    return assigned


def _other_starts(trials: Sequence[TrialCalls]) -> list[int]:
    """Return the calls that get to be the first in turn, which is what a cache keeps: the last of each set-up."""
    return (np.cumsum([len(trial.arguments) for trial in trials]) - 1).tolist()


def _in_new_process(trials: Sequence[TrialCalls], rounds: int, start: int) -> list[list[Array | None]]:
    end_process()  # The earlier trials ran in it.
    return run_trial(_rounds, trials, rounds, start)


def _clock() -> float:
    """Count processor time, so that a busy machine tries as many rounds. A function that waits pays a small share."""
    return time.process_time() + time.perf_counter() / 50


def _screen(trials: Sequence[TrialCalls]) -> tuple[int, bool]:
    """Return the rounds that there was time for, and whether new copies of the function agree in other orders."""
    _rounds(trials, 0, 0)  # This loads it, which is not to be timed.
    started = _clock()
    (expected,) = _rounds(trials, 1, 0)
    starts = _other_starts(trials)
    rounds = int(np.clip(_SECONDS / len(starts) / (_clock() - started), 1, _MOST_ROUNDS))
    found = []
    for start in starts:
        found += _rounds([_new_copy(trial, start) for trial in trials], rounds, start)
    return rounds + 1, all(_agree(expected, results) for results in found)


def _new_copy(trial: TrialCalls, number: int) -> TrialCalls:
    """Under another digest, a user's file is run anew."""
    code = trial.function.user_code
    assert code is not None
    return replace(trial, function=replace(trial.function, source=replace(code, digest=f"{code.digest} {number}")))


def _rounds(trials: Sequence[TrialCalls], rounds: int, start: int) -> list[list[Array | None]]:
    """Return, for each round, the result of each call, or None for one that raises.

    The calls are made in their order if ``start`` is 0, and otherwise backward from that one.
    """
    calls = []
    for trial in trials:
        function = trial.prepare(trial.function)
        calls += [(function, arguments) for arguments in trial.arguments]
    order = [(start - i if start else i) % len(calls) for i in range(len(calls))]
    by_round = [{i: _result(*calls[i]) for i in order} for _ in range(rounds)]
    return [[results[i] for i in range(len(calls))] for results in by_round]


def _result(function: Callable[..., Array], arguments: tuple[Any, ...]) -> Array | None:
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        return None


def _agree(first: list[Array | None], second: list[Array | None]) -> bool:
    for one, other in zip(first, second, strict=True):
        if one is None or other is None or np.array_equal(one, other, equal_nan=True):
            continue
        scale = np.max(abs(one), axis=0, initial=0.0, where=np.isfinite(one))
        if one.shape != other.shape or not np.isclose(one, other, 0.0, _ROUNDING * scale, equal_nan=True).all():
            return False
    return True
