"""A forecast by a user's function whose steps are taken apart from the filter.

The usual forecaster first runs with a model that only notes what it is given, so the noise has its usual bits. The real
model then takes the noted steps: in a process of its own if it has ``[resources]``, and one member at a time if other
workers may take some of them.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask import lending
from nenkf_dask.arrays import Array
from nenkf_dask.filters.status import FAILED
from nenkf_dask.methods.calls import NeedsSeedError
from nenkf_dask.models.interface import BoundModel, Step
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.noted_steps import NotedStep, StepError, Stepper
from nenkf_dask.simulation.state import Group, members_of

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee

# The forecast of one member: its state (1, variables) and the number of steps, or None if it needs a seed.
MemberResult = tuple[Array, int] | None


def may_lend_members(model: BoundModel, members: int) -> bool:
    desk = lending.desk.get()
    return model.has_separate_members and members > 1 and desk is not None and not desk.members_are_quick


def is_detached(model: BoundModel, members: int) -> bool:
    """Tell whether a model that runs in Python needs a :class:`DetachedForecaster`. The choice changes no bit."""
    return model.function.user_code is not None and (model.resources is not None or may_lend_members(model, members))


@dataclass(frozen=True)
class _NotingModel(BoundModel):
    """A model that leaves the states as they are, and notes its steps."""

    noted: list[NotedStep] = field(default_factory=list)

    @classmethod
    def of(cls, model: BoundModel) -> "_NotingModel":
        own = {each.name: getattr(model, each.name) for each in fields(model)}
        return replace(cls(**own), function=replace(model.function, stand_in="none"))

    def numpy_step(self) -> Step:
        def note(x: Array, forcing: Array, t: float, dt: float, values: Array, seed: int | None) -> Array:
            self.noted.append(NotedStep(forcing.copy(), t, values, seed))
            return x

        return note


class DetachedForecaster:
    """A :class:`Forecaster` for a user's function. ``usual`` makes the usual one of a model, for a single filter."""

    referee: "Referee | None" = None

    def __init__(
        self, model: BoundModel, members: int, usual: Callable[[BoundModel], Forecaster], is_compiled: bool = False
    ) -> None:
        self._members = members
        self._is_compiled = is_compiled
        self._stepper = Stepper(model, model.resources.timeout if model.resources else None)
        self._noting_model = _NotingModel.of(model)
        self._usual = usual(self._noting_model)
        self._needs_all_rows = False  # It does if they draw from one random stream in turn.

    def prepare(self, group: Group, is_first_cycle: bool) -> None:
        if is_first_cycle:
            for f in range(len(group.status)):
                self._usual.prepare(group.only(f), is_first_cycle)

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        for f in group.running:
            self._forecast_one(group.only(f), self._stepper, cycle, steps, end_time)

    def free_run(self, group: Group, first_cycle: int, steps: Array, times: Array, out: Array) -> None:
        self.prepare(group, is_first_cycle=first_cycle == 0)
        for k, cycle in enumerate(range(first_cycle, first_cycle + len(steps))):
            stepper = self._stepper
            if cycle == 0:  # The spin-up is as long as many forecasts, so each of its steps may take the timeout.
                stepper = replace(stepper, timeout=None)
            if group.running:
                self._forecast_one(group, stepper, cycle, int(steps[k]), float(times[k]))
            out[k] = group.ensembles[0, : out.shape[1], 0]

    def _forecast_one(self, alone: Group, stepper: Stepper, cycle: int, steps: int, end_time: float) -> None:
        self._usual.prepare(alone, is_first_cycle=False)
        self._usual.forecast(alone, cycle, steps, end_time)
        noted = self._noting_model.noted.copy()
        self._noting_model.noted.clear()
        if not noted:
            return
        if self._is_compiled:
            stepper = replace(stepper, compiled_at=alone.settings[0])
        x = members_of(alone.ensembles[0, : stepper.model.variables], self._members)
        try:
            x[...] = self._take_steps(stepper, x.copy(), noted)
        except StepError as error:
            x[...] = error.x
            alone.stop(0, FAILED, error.reason)

    def _take_steps(self, stepper: Stepper, x: Array, steps: list[NotedStep]) -> Array:
        is_timed_by_member = stepper.model.has_separate_members and stepper.timeout is not None
        if not self._needs_all_rows and (is_timed_by_member or may_lend_members(stepper.model, self._members)):
            try:
                return _member_by_member(stepper, x, steps)
            except NeedsSeedError:
                self._needs_all_rows = True
        if stepper.model.per_member and stepper.timeout:
            stepper = replace(stepper, timeout=stepper.timeout * len(x))
        started = time.monotonic()
        new, _ = stepper(x, steps)
        desk = lending.desk.get()
        if desk and stepper.model.per_member:
            desk.note_pace((time.monotonic() - started) / len(x))
        return new


def _member_by_member(stepper: Stepper, x: Array, steps: list[NotedStep]) -> Array:
    """Return what the stepper makes of all the states (members, variables) together.

    Together they stop at the first step in which any member fails or blows up. So if one does, the steps up to there
    are taken once more.
    """
    members = _Members(stepper, x, steps)
    try:
        lending.run_members(members, len(x))
    except StepError as error:
        before = _member_by_member(stepper, x, steps[: error.index]) if error.index else x
        if np.isfinite(before).all():
            raise StepError(error.reason, error.index, before) from None
        return before
    fewest_steps = members.steps_taken.min()
    return members.new if fewest_steps == len(steps) else _member_by_member(stepper, x, steps[:fewest_steps])


def _one_member(stepper: Stepper, own: tuple[Array, list[NotedStep]]) -> MemberResult:
    try:
        return stepper(*own)
    except NeedsSeedError:
        return None


class _Members:
    """The :class:`lending.Members` of a forecast by a function. They get no seed, since they would have to share it."""

    def __init__(self, stepper: Stepper, x: Array, steps: list[NotedStep]) -> None:
        self.elsewhere = partial(_one_member, stepper)
        self.new = np.empty(x.shape)
        self.steps_taken = np.zeros(len(x), int)
        self._x = x
        self._steps = steps

    def run(self, member: int) -> None:
        self.unpack(member, self.elsewhere(self.packed(member)))

    def packed(self, member: int) -> tuple[Array, list[NotedStep]]:
        row = slice(member, member + 1)
        return self._x[row], [NotedStep(step.forcing[row], step.t, step.values, None) for step in self._steps]

    def unpack(self, member: int, result: MemberResult) -> None:
        if result is None:
            raise NeedsSeedError
        self.new[member : member + 1], self.steps_taken[member] = result
