"""What a model is: a function that moves states forward by one time step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.isolation import within_time
from nenkf_dask.methods.calls import BoundFunction, Caller
from nenkf_dask.methods.declarations import Method
from nenkf_dask.models.clock import Clock, time_before
from nenkf_dask.models.input_series import InputSeries, with_inputs
from nenkf_dask.models.program import Program
from nenkf_dask.models.resources import Resources

ModelTable = dict[str, Any]  # [model] or [truth.model], with its defaults

# One step: (x, forcing, t, dt, values, seed) -> the new x. The values are the model's part of a settings vector.
Step = Callable[[Array, Array, float, float, Array, int | None], Array]


@dataclass(frozen=True, kw_only=True)
class Model(Method):
    """A model, which ``model.name`` names. Its settings and options are keys of ``[model]``.

    ``step(x, forcing, t, dt, **keys)`` returns the states at ``t + dt``. ``x`` is (rows, variables), with a row for
    each member, and ``forcing`` (rows, size) is the noise of this step. The first ``size`` variables are the ones that
    are forced, observed and scored. Most models have no others.
    """

    step: Callable[..., Array]
    size: int  # This and the next four are defaults.
    dt: float
    spinup_time: float  # of a nature run
    steps_between_observations: Callable[[ModelTable], int] = lambda table: 1
    default_phi: float = 0.0  # the AR(1) coefficient, noise.phi
    takes_noise: bool = True
    variables: Callable[[ModelTable], int] = lambda table: table["size"]
    # For keys that are valid alone but not together: raises InputError, given the table and its path.
    check: Callable[[ModelTable, str], None] = lambda table, path: None


@dataclass(frozen=True)
class BoundModel:
    """A built-in model or a user's, as one experiment has set it up."""

    name: str
    function: BoundFunction
    size: int
    variables: int
    dt: float
    clock: Clock
    per_member: bool = False  # The function takes one state vector, and is called for each member.
    inputs: InputSeries | None = None
    program: Program | None = None  # which takes the place of a function
    resources: Resources | None = None
    reset: tuple[int, ...] = ()  # the variables that are set to 0 after each observation time

    @property
    def is_users(self) -> bool:
        return self.program is not None or self.function.user_code is not None

    @property
    def has_separate_members(self) -> bool:
        """Each member has a call of its own, which depends on no other, and so may run on any worker."""
        owner = self.program or self.function.user_code
        return owner is not None and owner.per_member and not owner.coupled_members

    def step_times(self, steps: int, end_time: float) -> Array:
        """Return the times (steps,) at which the steps that arrive at ``end_time`` begin."""
        return time_before(self.clock, end_time, steps - np.arange(steps))

    def program_keys(self, settings: Array, times: Array, seed: int) -> dict[str, Any]:
        """Say what a program is told about the steps that start at ``times``. An input has a value for each step."""
        keys: dict[str, Any] = {"t": float(times[0]), "dt": self.dt, "steps": len(times), "seed": seed}
        keys |= self.function.keywords(settings[self.function.places])
        if self.inputs is None:
            return keys
        by_step = [with_inputs(settings, self.inputs, t)[self.function.places] for t in times]
        for argument in self.function.arguments:
            if self.function.start + argument.start in self.inputs.places:
                keys[argument.name] = np.array([argument.entries(values) for values in by_step])
        return keys

    def numpy_step(self) -> Step:
        """Load the model's own function, and wrap it in a step that checks what it returns."""
        caller = Caller(self.function)
        timeout = self.resources.timeout if self.resources else None
        if timeout:
            caller.function = within_time(timeout, caller.function)

        def step_all(x: Array, forcing: Array, t: float, dt: float, values: Array, seed: int | None) -> Array:
            new = caller.run(lambda step: step(x.copy(), forcing.copy(), t, dt), values, seed)
            return caller.checked(new, x.shape, "the new x: real numbers of shape (rows, size)")

        def step_each(x: Array, forcing: Array, t: float, dt: float, values: Array, seed: int | None) -> Array:
            def step_rows(step: Callable[..., Any]) -> Array:
                new = np.empty(x.shape)
                for row in range(len(x)):
                    state = step(x[row].copy(), forcing[row].copy(), t, dt)
                    new[row] = caller.checked(state, x[row].shape, "the new x: real numbers of shape (size,)")
                return new

            return caller.run(step_rows, values, seed)

        return step_each if self.per_member else step_all
