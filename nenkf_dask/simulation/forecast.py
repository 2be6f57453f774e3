"""The forecast in NumPy: move ensembles forward in time with a model and its noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.filters.status import FAILED, RUNNING
from nenkf_dask.methods.calls import explain
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel, Step
from nenkf_dask.noise.interface import BoundNoise, advance
from nenkf_dask.simulation.state import members_of
from nenkf_dask.streams import CyclePurpose

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee

_DRAWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Group:
    """Filters that share their random draws. The arrays are views, with a row for each filter."""

    key: Array  # of the draws
    ensembles: Array  # as FilterStates has them
    settings: Array
    status: Array
    reason: Array
    folders: Array


class Forecaster(Protocol):
    """What moves a group forward. There is one in NumPy and a compiled one, and they draw the same numbers."""

    @property
    def referee(self) -> "Referee | None":
        """That of the model's compiled step, if it has one."""

    def prepare(self, group: Group, is_first_cycle: bool) -> None:
        """Take note of the group's settings. Before the first cycle, also draw each member's noise from N(0, Σ)."""

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        """Take the ``steps`` model steps that arrive at ``end_time``, for each filter that is running."""

    def free_run(self, group: Group, first_cycle: int, steps: Array, times: Array, out: Array) -> None:
        """Forecast one member through some cycles, and put its leading variables in ``out`` (cycles, variables)."""


class NumpyForecaster:
    """A :class:`Forecaster` for any model and noise."""

    referee: "Referee | None" = None

    def __init__(self, model: BoundModel, noise: BoundNoise | None, members: int) -> None:
        self._model = model
        self._noise = noise
        self._members = members

    @cached_property
    def _step(self) -> Step:
        return self._model.numpy_step()

    def prepare(self, group: Group, is_first_cycle: bool) -> None:
        """See :class:`Forecaster`."""
        if self._noise and is_first_cycle:
            draws = self._draw(streams.cycle_generator(group.key, CyclePurpose.FIRST_NOISE, 0), steps=1)
            for ensemble, settings in zip(group.ensembles, group.settings, strict=True):
                members_of(ensemble, self._members)[:, self._model.variables :] = self._colour(draws, settings)[0]

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        """See :class:`Forecaster`."""
        rng = streams.cycle_generator(group.key, CyclePurpose.MODEL_NOISE, cycle)
        seed = streams.cycle_seed(group.key, CyclePurpose.MODEL_SEED, cycle)
        at_once = max(1, _DRAWS_AT_ONCE // (self._model.size * self._members))
        times = self._model.step_times(steps, end_time)
        for first in range(0, steps, at_once):
            numbers = np.arange(first, min(first + at_once, steps))
            draws = self._draw(rng, len(numbers))
            seeds = np.uint64(seed) + numbers.astype(np.uint64)
            for f in np.flatnonzero(group.status == RUNNING):
                settings = group.settings[f]
                phi = settings[self._noise.phi_place] if self._noise else 0.0
                coloured = self._colour(draws, settings)
                failure = self._take_steps(group.ensembles[f], settings, phi, coloured, times[numbers], seeds)
                if failure:
                    group.status[f] = FAILED
                    group.reason[f] = failure

    def free_run(self, group: Group, first_cycle: int, steps: Array, times: Array, out: Array) -> None:
        """See :class:`Forecaster`."""
        self.prepare(group, is_first_cycle=first_cycle == 0)
        for k in range(len(steps)):
            self.forecast(group, first_cycle + k, int(steps[k]), float(times[k]))
            out[k] = group.ensembles[0, : out.shape[1], 0]

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def _take_steps(
        self, ensemble: Array, settings: Array, phi: float, coloured: Array, times: Array, seeds: Array
    ) -> str:
        """Step one ensemble from each of the times, in place. Returns why the model failed, or nothing.

        ``coloured`` (steps, members, size) holds each step's ``Σ^(1/2) z``.
        """
        x, noise = np.hsplit(members_of(ensemble, self._members), [self._model.variables])
        for step, (t, seed) in enumerate(zip(times.tolist(), seeds.tolist(), strict=True)):
            noise[...] = advance(noise, coloured[step], phi)
            if np.isfinite(x).all():  # A state that has blown up is a divergence, whatever the model would make of it.
                values = with_inputs(settings, self._model.inputs, t)[self._model.function.places]
                try:
                    x[...] = self._step(x, noise, t, self._model.dt, values, seed)
                except (Exception, SystemExit) as error:
                    return explain(error, self._model.function)
        return ""

    def _draw(self, rng: np.random.Generator, steps: int) -> Array:
        """Standard normal draws (steps, members, size), in the order of the compiled kernels; zeros without noise."""
        if self._noise is None:
            return np.zeros((steps, self._members, self._model.size))
        return rng.standard_normal((steps, self._model.size, self._members)).mT

    def _colour(self, draws: Array, settings: Array) -> Array:
        """``Σ^(1/2) z`` for the draws of several steps."""
        if self._noise is None:
            return draws
        return self._noise.colour(draws.reshape(-1, self._model.size), settings).reshape(draws.shape)
