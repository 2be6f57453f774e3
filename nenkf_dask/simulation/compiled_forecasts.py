"""The compiled stand-ins for the NumPy forecast. ``fast_paths.py`` chooses among them."""

import math

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled import forecast as forecast_kernel
from nenkf_dask.compiled.layout import kernel_ready
from nenkf_dask.compiled.models.referee import Referee
from nenkf_dask.compiled.models.steps import referee_of_model
from nenkf_dask.filters.status import FAILED
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.simulation.cycle_noise import NoisePiece
from nenkf_dask.simulation.forecast import NumpyForecaster
from nenkf_dask.simulation.stacking import StackedModel, sharing_parameters
from nenkf_dask.simulation.state import Group

_STACKED_NOISE = 2**22  # the most numbers of noise that are kept for the steps of one stacked forecast


class CompiledForecaster:
    """A :class:`Forecaster` for the noise structures that have a kernel. ``settings`` are those of one group."""

    def __init__(self, model: BoundModel, noise: BoundNoise | None, members: int, settings: Array) -> None:
        self.referee = referee_of_model(model, members, settings[0])
        self._dynamics = forecast_kernel.Dynamics.allocate(model, noise, self.referee, members, len(settings))

    def prepare(self, group: Group, is_first_cycle: bool) -> None:
        forecast_kernel.prepare_noise_alone(self._dynamics, group.ensembles, group.settings, group.key, is_first_cycle)

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        arrays = (group.ensembles, group.settings, group.status, group.key)
        forecast_kernel.forecast_alone(self._dynamics, *arrays, cycle, steps, end_time)
        self.referee.explain_failures(group.ensembles, group.status, group.reason)

    def free_run(self, group: Group, first_cycle: int, steps: Array, times: Array, out: Array) -> None:
        arrays = (group.ensembles, group.settings, group.status, group.key)
        forecast_kernel.free_run(self._dynamics, *arrays, first_cycle, steps, times, out)
        self.referee.explain_failures(group.ensembles, group.status, group.reason)


class StackingForecaster(CompiledForecaster):
    """A :class:`Forecaster` for a model in Python. A kernel draws the noise, and one call steps many ensembles."""

    def __init__(self, model: BoundModel, noise: BoundNoise | None, members: int, settings: Array) -> None:
        super().__init__(model, noise, members, settings)
        self._model = model
        self._has_noise = noise is not None
        self._stacked = StackedModel(model, members)

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        sets = sharing_parameters(self._model.function, group)
        shape = (steps, len(group.status), self._dynamics.members, self._model.size)
        if all(len(filters) == 1 for filters in sets) or math.prod(shape) > _STACKED_NOISE:
            super().forecast(group, cycle, steps, end_time)
            return
        forcings = np.zeros(shape)
        if self._has_noise:
            arrays = (group.ensembles, group.settings, group.status, group.key)
            forecast_kernel.noise_of_steps(self._dynamics, *arrays, cycle, forcings)
        times = self._model.step_times(steps, end_time)
        for filters in sets:
            self._stacked.take_steps(group, filters, forcings, times, cycle)


class MixedForecaster(NumpyForecaster):
    """A :class:`Forecaster` for any other noise. NumPy colours the draws, and a kernel takes the steps."""

    def __init__(self, model: BoundModel, noise: BoundNoise | None, members: int, settings: Array) -> None:
        super().__init__(model, noise, members)
        self.referee: Referee = referee_of_model(model, members, settings[0])
        self._dynamics = forecast_kernel.Dynamics.allocate(model, None, self.referee, members, filters=1)

    def _take_steps(self, group: Group, piece: NoisePiece, times: Array, seeds: Array) -> None:
        f = piece.filter
        arguments = (group.ensembles[f], group.settings[f], piece.phi, kernel_ready(piece.coloured), times, seeds)
        if not forecast_kernel.step_with_noise(self._dynamics, *arguments):
            group.stop(f, FAILED, self.referee.why_failed(group.ensembles[f]))
