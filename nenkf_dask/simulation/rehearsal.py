"""Compare compiled code with Python before a run: at its ensemble size, and at its parameters, times and inputs."""

import copy
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.trial_points import some, start_of, time_span, varied_settings
from nenkf_dask.experiment.systems.initial import InitialState
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.methods.calls import StandInRule
from nenkf_dask.models.clock import time_before
from nenkf_dask.models.interface import BoundModel

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee

_HALVINGS = 6  # of the run's length, which give the times that are compared
_SECONDS = 0.2  # for all the variants together, beyond one comparison at each point


@dataclass(frozen=True)
class Rehearsal:
    """The calls of one variant's model and operator, or of its truth's model."""

    model: BoundModel
    system: System | None  # None for a truth
    start: InitialState
    settings: Array  # (points, numbers)
    first_time: float
    last_time: float  # at which the last step arrives


def rehearsals_of(plan: Plan) -> list[Rehearsal]:
    """A few variants are rehearsed, and none without a function of the user's or without kernels."""
    rehearsals = []
    for variant in some([variant for variant in plan.variants if variant.system.compiled and plan.inputs.code]):
        system = variant.system
        first, last = time_span(plan, variant)
        lead = system.initial.steps * system.model.dt if system.initial else 0.0
        settings = varied_settings(plan, variant)
        rehearsals.append(Rehearsal(system.model, system, start_of(variant), settings, first - lead, last))
        if nature := variant.nature:
            spinup = nature.spinup_steps * nature.model.dt
            settings = nature.settings.values[None]
            rehearsals.append(Rehearsal(nature.model, None, nature.start, settings, first - spinup, last))
    return [rehearsal for rehearsal in rehearsals if not rehearsal.model.program]


def rehearse(rehearsals: list[Rehearsal]) -> None:
    """Compile the user's functions, and raise DifferenceError if one then gives other results."""
    for rehearsal in rehearsals:
        for referee in _referees(rehearsal):
            if referee.compares:
                _compare(rehearsal, referee, _SECONDS / len(rehearsals))


def _referees(rehearsal: Rehearsal) -> Iterator["Referee"]:
    # Only a worker should start numba.
    from nenkf_dask.compiled.models.operators import referee_of_operator
    from nenkf_dask.compiled.models.steps import referee_of_model
    from nenkf_dask.simulation.fast_paths import has_compiled_cycle

    system = rehearsal.system
    members = system.members if system else 1
    if rehearsal.model.function.user_code:
        yield referee_of_model(rehearsal.model, members, rehearsal.settings[0])
    if system and system.network.function and has_compiled_cycle(system):
        observing = (system.network.observer(), system.network.function, system.network.sites)
        yield referee_of_operator(*observing, system.model, members, rehearsal.settings[0])


def _compare(rehearsal: Rehearsal, referee: "Referee", seconds: float) -> None:
    """The states are drawn around the start, and the points take turns."""
    model = rehearsal.model
    rng = np.random.default_rng(0)
    shape = (rehearsal.system.members if rehearsal.system else 1, model.size)
    mean = rehearsal.start.mean[: model.size]
    std = rehearsal.start.std[: model.size]
    deadline = time.perf_counter() + seconds
    for count, (t, settings) in enumerate(zip(_times(rehearsal), itertools.cycle(rehearsal.settings))):
        if count >= len(rehearsal.settings) and time.perf_counter() > deadline:
            return
        x = np.zeros((shape[0], model.variables))
        x[:, : model.size] = mean + std * rng.standard_normal(shape)
        forcing = rng.standard_normal(shape) * bool(rehearsal.system and rehearsal.system.noise)
        referee.check(x, forcing, settings, t, in_full=True)


def _times(rehearsal: Rehearsal) -> list[float]:
    """Return times of steps: the first and the last, then the middle, then the quarters, and so on."""
    fractions = [0.0, 1.0]
    for halvings in range(1, _HALVINGS + 1):
        fractions += [part / 2**halvings for part in range(1, 2**halvings, 2)]
    model = rehearsal.model
    steps = max(1, round((rehearsal.last_time - rehearsal.first_time) / model.dt))
    steps_before_end = np.rint(steps - np.array(fractions) * (steps - 1))
    return time_before(model.clock, rehearsal.last_time, steps_before_end).tolist()


def with_stand_ins(plan: Plan, rule: StandInRule) -> Plan:
    """Return a copy of a plan whose models and operators have this rule for compiled code. The other kernels stay."""

    def changed(variant: Variant) -> Variant:
        nature = variant.nature
        if nature:
            function = replace(nature.model.function, stand_in=rule)
            nature = replace(nature, model=replace(nature.model, function=function))
        return replace(variant, system=variant.system.with_stand_ins(rule), nature=nature)

    new = copy.copy(plan)
    new.variants = [changed(variant) for variant in plan.variants]
    return new
