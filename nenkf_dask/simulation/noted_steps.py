"""Take a model's steps whose arguments were noted beforehand, in any process and within the model's resources."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import aligned_zeros, kernel_ready, padded
from nenkf_dask.errors import DifferenceError
from nenkf_dask.isolation import CrashError, run_isolated, time_limit
from nenkf_dask.methods.calls import NeedsSeedError, failure_of
from nenkf_dask.models.interface import BoundModel, Step


@dataclass(frozen=True)
class NotedStep:
    """The arguments of one step, but for the states."""

    forcing: Array  # (rows, size)
    t: float
    values: Array
    seed: int | None


class StepError(Exception):
    """The model has failed in the step with this ``index``, which began at the states ``x``."""

    def __init__(self, reason: str, index: int, x: Array) -> None:
        super().__init__(reason, index, x)
        self.x = x
        self.reason = reason
        self.index = index


@dataclass(frozen=True)
class Stepper:
    """It takes one forecast's steps with the real model."""

    model: BoundModel
    timeout: float | None  # in seconds, for all the steps. Without it, the model's timeout is for each.
    compiled_at: Array | None = None  # the filter's settings vector, if compiled code stands in for the model

    def __reduce__(self) -> tuple[Any, ...]:
        """The loaded function stays behind."""
        return Stepper, (self.model, self.timeout, self.compiled_at)

    def __call__(self, x: Array, steps: list[NotedStep]) -> tuple[Array, int]:
        """Return the new states (rows, variables), and the number of steps, which end early if the states blow up.

        Raises StepError, or NeedsSeedError if the model draws random numbers in a step that has no seed.
        """
        if self.model.resources is None:
            return self._take(x, steps)
        try:
            return run_isolated(self._take_in_time, x, steps, threads=self.model.resources.cores)
        except CrashError as crash:
            raise StepError(str(crash), 0, x) from None

    def _take_in_time(self, x: Array, steps: list[NotedStep]) -> tuple[Array, int]:
        self._take(x, steps=[])  # This loads the model, which is not timed.
        with time_limit(self.timeout):
            return self._take(x, steps)

    def _take(self, x: Array, steps: list[NotedStep]) -> tuple[Array, int]:
        in_python = self.compiled_at is None
        take_step = self._python_step if self.compiled_at is None else _compiled(self.model, len(x), self.compiled_at)
        for index, step in enumerate(steps):
            try:
                x = take_step(x, step.forcing, step.t, self.model.dt, step.values, step.seed)
            except (NeedsSeedError, DifferenceError):
                raise
            except StepError as error:
                raise StepError(error.reason, index, x) from None
            except (Exception, SystemExit) as error:
                raise StepError(failure_of(error, self.model.function), index, x) from None
            if in_python and not np.isfinite(x).all():
                return x, index + 1
        return x, len(steps)

    @cached_property
    def _python_step(self) -> Step:
        return self.model.numpy_step()


def _compiled(model: BoundModel, members: int, settings: Array) -> Step:
    """Return a step by the model's compiled code, which is compared with Python as in any kernel."""
    from nenkf_dask.compiled.forecast import Dynamics, step_with_noise  # Importing these starts numba.
    from nenkf_dask.compiled.models.steps import referee_of_model

    referee = referee_of_model(model, members, settings)
    dynamics = Dynamics.allocate(model, None, referee, members, filters=1)
    ensemble = aligned_zeros(model.variables + model.size, padded(members))
    columns = np.arange(padded(members)) % members

    def step(x: Array, forcing: Array, t: float, dt: float, values: Array, seed: int | None) -> Array:
        ensemble[: model.variables] = x[columns].T
        arguments = (kernel_ready(forcing[None]), np.array([t]), np.array([seed or 0], np.uint64))
        with time_limit(model.resources.timeout if model.resources else None):
            if not step_with_noise(dynamics, ensemble, kernel_ready(settings.copy()), 0.0, *arguments):
                raise StepError(referee.why_failed(ensemble), 0, x)
        return ensemble[: model.variables, :members].T.copy()

    return step
