"""The forecast in NumPy: move ensembles forward in time with a model and its noise."""

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.filters.status import FAILED
from nenkf_dask.methods.calls import failure_of
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel, Step
from nenkf_dask.noise.interface import BoundNoise, advance
from nenkf_dask.simulation.cycle_noise import CycleNoise, NoisePiece
from nenkf_dask.simulation.state import Group, members_of
from nenkf_dask.streams import CyclePurpose

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee


class Forecaster(Protocol):
    """What moves a group forward. All its kinds draw the same numbers."""

    @property
    def referee(self) -> "Referee | None":
        """It compares the model's compiled step with Python, if there is such a step."""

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
        self._noise = CycleNoise(model, noise, members)
        self._members = members

    @cached_property
    def _step(self) -> Step:
        return self._model.numpy_step()

    def prepare(self, group: Group, is_first_cycle: bool) -> None:
        if is_first_cycle:
            self._noise.start(group)

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        times = self._model.step_times(steps, end_time)
        seed = streams.cycle_seed(group.key, CyclePurpose.MODEL_SEED, cycle)
        seeds = np.uint64(seed) + np.arange(steps, dtype=np.uint64)
        for piece in self._noise.pieces(group, cycle, steps):
            self._take_steps(group, piece, times[piece.steps], seeds[piece.steps])

    def free_run(self, group: Group, first_cycle: int, steps: Array, times: Array, out: Array) -> None:
        self.prepare(group, is_first_cycle=first_cycle == 0)
        for k in range(len(steps)):
            self.forecast(group, first_cycle + k, int(steps[k]), float(times[k]))
            out[k] = group.ensembles[0, : out.shape[1], 0]

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def _take_steps(self, group: Group, piece: NoisePiece, times: Array, seeds: Array) -> None:
        """Step one filter's ensemble from each of the times, in place. If the model fails, that stops the filter."""
        model = self._model
        f = piece.filter
        x, noise = np.hsplit(members_of(group.ensembles[f], self._members), [model.variables])
        for coloured, t, seed in zip(piece.coloured, times.tolist(), seeds.tolist(), strict=True):
            noise[...] = advance(noise, coloured, piece.phi)
            if np.isfinite(x).all():  # A state that has blown up is a divergence, whatever the model would make of it.
                values = with_inputs(group.settings[f], model.inputs, t)[model.function.places]
                try:
                    x[...] = self._step(x, noise, t, model.dt, values, seed)
                except (Exception, SystemExit) as error:
                    group.stop(f, FAILED, failure_of(error, model.function))
                    return
