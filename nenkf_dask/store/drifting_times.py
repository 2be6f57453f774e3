"""Find out by a trial whether a user's model or operator tells the times of edition 2 from today's.

The two differ by rounding errors, which matter only to code such as ``t % 1 == 0`` or ``table[int(t)]``.
"""

import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.trial_points import start_of, varied_settings
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.isolation import CrashError
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.models.clock import clock_of, time_before
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.models.trial import states_near, trial_step

_MOST_STEPS = 100_000  # from the start of a run, whose times are compared
_MOST_TIMES = 200  # of those that differ
_SECONDS = 2.0  # for each function


def drift_that_matters(plan: Plan, variant: Variant) -> tuple[float, float] | None:
    """Find a time of edition 2 and today's in its place, at which a variant's code gives different results, or None."""
    system = variant.system
    start = start_of(variant)
    size = system.model.size
    x, forcing = states_near(start.mean[:size], start.std[:size], np.random.default_rng(0))
    settings = varied_settings(plan, variant)
    record = plan.inputs.record
    cycles = np.arange(min(system.cycles, _MOST_STEPS))
    if variant.nature:
        truths_steps, times = variant.nature.schedule(cycles)
        steps = np.rint(np.diff(times, prepend=times[0]) / system.model.dt).astype(int)
        models = [
            (system.model, steps, settings),
            (variant.nature.model, truths_steps, variant.nature.settings.values[None]),
        ]
    else:
        assert record is not None and system.initial is not None
        times = record.analysis_times[cycles]
        steps = record.steps(system.model.dt)[cycles] + system.initial.steps * (cycles == 0)
        models = [(system.model, steps, settings)]

    trials = []
    for model, steps, vectors in models:
        if model.function.user_code or model.program:
            pairs = _times_that_differ(model, times, steps)
            trials.append(([partial(_step_at, model, values, x, forcing) for values in vectors], pairs))
    if system.network.function:
        calls = [partial(_observe_at, system, values, x) for values in settings]
        trials.append((calls, _times_that_differ(system.model, times, None)))
    for calls, pairs in trials:
        with suppress(CrashError):
            if pairs and (pair := run_trial(_first_that_matters, calls, pairs)):
                return pair
    return None


def _times_that_differ(model: BoundModel, times: Array, steps: Array | None) -> list[tuple[float, float]]:
    """Return the old and the new time of the ``steps`` before each of these times, or of the times themselves.

    The roundest come first, since those are what code looks for.
    """
    back = np.zeros(len(times))
    if steps is not None:
        steps = np.diff(np.minimum(steps.cumsum(), _MOST_STEPS), prepend=0)
        times = np.repeat(times, steps)
        back = np.repeat(steps.cumsum(), steps) - np.arange(len(times))
    origin = model.clock.origin / model.clock.ticks
    old = times - back * model.dt
    new = time_before(clock_of(origin, model.dt), times, back)
    pairs = np.column_stack([old, new])[old != new]
    decimals = sum(pairs[:, 1] != pairs[:, 1].round(digits) for digits in range(4))
    return list(map(tuple, pairs[np.argsort(decimals, kind="stable")[:_MOST_TIMES]].tolist()))


def _step_at(model: BoundModel, settings: Array, x: Array, forcing: Array, t: float) -> Array:
    return trial_step(model, t, settings)(x, forcing, 0)


def _observe_at(system: System, settings: Array, x: Array, t: float) -> Array:
    return system.network.observer()(x, t, settings)


def _first_that_matters(
    calls: list[Callable[[float], Array]], pairs: list[tuple[float, float]]
) -> tuple[float, float] | None:
    """Each of the ``calls`` gives the result at a time, for one point of the sweep."""
    deadline = time.monotonic() + _SECONDS
    for (old, new), result_at in itertools.product(pairs, calls):
        with suppress(Exception, SystemExit):  # These states are outside the code's domain, which shows nothing.
            expected = result_at(new)
            if not np.allclose(result_at(old), expected, rtol=1e-9, atol=0.0, equal_nan=True):
                # Randomness that cannot be seeded would differ too.
                return (old, new) if np.array_equal(result_at(new), expected, equal_nan=True) else None
        if time.monotonic() > deadline:
            break
    return None
