"""Time a user's model by a few short forecasts, so that a slow one need not run a whole cycle to be predicted.

A forecast of n steps and m members is taken to last ``call + n * (step + (m - 1) * further_member)`` seconds. Each of
the two slopes is found from a forecast of one step and one member, and a larger one.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.simulation.program_forecast import plain_forecaster
from nenkf_dask.simulation.state import Group

SLOW_SECONDS = 0.5  # A forecast that takes longer is predicted, and not run.

_CLEAR_SECONDS = 0.1  # A forecast that is longer by this, and by half, shows the slope in spite of the noise.
_GROWTH = 8  # from the size of one timed forecast to the next


@dataclass(frozen=True)
class TimedModel:
    """A model, and what it starts from."""

    model: BoundModel
    noise: BoundNoise | None
    compiled: bool
    state: Array  # (size or more,)
    settings: Array
    time: float


@dataclass(frozen=True)
class ForecastTime:
    """The seconds that one forecast takes on one core."""

    call: float  # however few its steps, as for the start of a program
    step: float  # for each step of all its members

    def seconds(self, steps: float) -> float:
        return self.call + steps * self.step if steps else 0.0


class ModelTimer:
    """A timer never runs the same forecast twice, although a truth and several variants may ask about it."""

    def __init__(self) -> None:
        self._measured: dict[tuple[object, ...], float] = {}

    def forecast_time(self, timed: TimedModel, members: int, steps: int) -> ForecastTime | None:
        """Return the time of forecasts of up to so many steps. It is None if the model is built in, or fails."""
        model = timed.model
        if not model.is_users:
            return None
        try:
            first = self._seconds(timed, 1, 1)
            step = min(first, _slope(lambda n: self._seconds(timed, 1, n), steps, first))
            call = first - step
            if is_per_member(model):
                return ForecastTime(members * call, members * step)
            if members * (call + steps * step) < SLOW_SECONDS:  # It is quick even if no member is cheaper than one.
                return ForecastTime(call, members * step)
            further_member = _slope(lambda m: self._seconds(timed, m, 1), members, 0.0)
        except _ForecastError:
            return None
        return ForecastTime(call, step + (members - 1) * further_member)

    def _seconds(self, timed: TimedModel, members: int, steps: int) -> float:
        model = timed.model
        values = timed.settings[model.function.places].tobytes()
        identity = (model.function.identity, model.program and model.program.identity, model.size, model.dt, values)
        key = (identity, members, steps)
        if key not in self._measured:
            is_loaded = model.program or any(known[:2] == key[:2] for known in self._measured)
            if not is_loaded and (timed.compiled or members == 1):
                _time_forecast(timed, members, 1)  # This loads or compiles the function, which is not to be timed.
            self._measured[key] = _time_forecast(timed, members, steps)
        return self._measured[key]


def is_per_member(model: BoundModel) -> bool:
    """Tell whether a model is called once for each member."""
    return model.program.per_member if model.program else model.per_member


class _ForecastError(Exception):
    """The model fails or blows up in a timed forecast, whose time then means nothing."""


def _slope(seconds_at: Callable[[int], float], most: int, default: float) -> float:
    """Return what each further unit of size costs. The size grows until that is clear, or until it is ``most``."""
    if most < 2:
        return default
    first = seconds_at(1)
    size = 2
    while size < most and seconds_at(size) - first < max(_CLEAR_SECONDS, first / 2):
        size = min(most, size * _GROWTH)
    return max(0.0, seconds_at(size) - first) / (size - 1)


def _time_forecast(timed: TimedModel, members: int, steps: int) -> float:
    """Return the seconds of one forecast, by the forecaster that a run would use."""
    model = timed.model
    noise = timed.noise and replace(timed.noise, is_exact=False)  # Exact sampling needs more members.
    group = _group_at_start(timed, members)
    if timed.compiled:
        from nenkf_dask.simulation.fast_paths import fastest_forecaster  # Importing this starts numba.

        forecaster = fastest_forecaster(model, noise, members, group.settings)
    else:
        forecaster = plain_forecaster(model, noise, members)
    forecaster.prepare(group, is_first_cycle=True)
    started = time.perf_counter()
    forecaster.forecast(group, 1, steps, timed.time + steps * model.dt)
    seconds = time.perf_counter() - started
    if group.status[0] or not np.isfinite(group.ensembles).all():
        raise _ForecastError
    return max(0.0, seconds - (forecaster.referee.seconds if forecaster.referee else 0.0))


def _group_at_start(timed: TimedModel, members: int) -> Group:
    model = timed.model
    ensembles = aligned_zeros(1, model.variables + model.size, padded(members))
    ensembles[0, : model.size] = timed.state[: model.size, None]
    key = streams.key(0, 0, streams.Purpose.TRUTH_NOISE)
    return Group.of_one(key, timed.settings, ensembles)
