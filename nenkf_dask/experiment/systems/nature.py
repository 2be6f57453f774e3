"""The ``[truth]`` table: how to compute the nature run of a twin experiment."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, MissingKeyError, RunError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.catalogue import MODELS
from nenkf_dask.experiment.document.defaults import (
    complete_model,
    require_basics,
    truth_tables,
    users_density,
    users_operator,
)
from nenkf_dask.experiment.document.faults import missing, no_effect
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.systems.assembly import last_input_time
from nenkf_dask.experiment.systems.distribution import build_distribution, require_possible_twin
from nenkf_dask.experiment.systems.initial import InitialState, initial_state, is_estimated
from nenkf_dask.experiment.systems.model_tables import (
    build_model,
    build_noise,
    parameters_of_model,
    shared_keywords,
    with_resources,
)
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import LoggedError
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.introspection import digest
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.observations.measuring import BoundDistribution
from nenkf_dask.space.grid import ring

_CYCLES_BETWEEN_MEMBERS = 10  # at least, where a first ensemble is drawn from the nature run
_USER_SPINUP_STEPS = 1000
_HIDDEN_STD = 0.1  # of the variables beyond a model's size, such as fast ones, at the start of the spin-up


class NatureError(LoggedError, RunError):
    """A nature run blew up, or its model or its operator failed."""


@dataclass(frozen=True)
class Nature:
    """A truth's spin-up comes before the first observation, which is at time 0 or at the pattern's first time."""

    model: BoundModel
    noise: BoundNoise | None
    settings: Settings
    start: InitialState  # of the spin-up, for all of the model's variables
    spinup_steps: int
    steps: int  # per cycle; with a pattern, on average
    cycles: int
    kept: int  # the leading variables, which the forecast model has too
    seed: int
    shared: bool
    operator: BoundFunction | None  # a user's, with the truth's parameters
    distribution: BoundDistribution  # of its observations, as it is written
    pattern: Measurements | None  # whose times take the place of even intervals
    compiled: bool  # whether kernels may run
    fitted_cycles: int | None = None  # if a prediction has made it longer; the first ensemble is drawn from these

    def schedule(self, cycles: Array) -> tuple[Array, Array]:
        """Return the steps that lead to each of these cycles, and the cycles' times."""
        if self.pattern:
            steps = self.pattern.steps(self.model.dt)[cycles]
            times = self.pattern.analysis_times[cycles]
        else:
            steps = np.full(len(cycles), self.steps)
            times = cycles * (self.steps * self.model.dt)
        return np.where(cycles == 0, self.spinup_steps, steps), times

    def key(self, repeat: int) -> str:
        """Return a text that is equal for equal nature runs of one experiment."""
        model = (self.model.function.identity, self.model.size, self.model.variables, self.model.dt)
        program = self.model.program.identity if self.model.program else None
        noise = self.noise.function.identity if self.noise else None
        lengths = (self.spinup_steps, self.steps, self.cycles, self.kept, *self.model.reset)
        draws = (self.seed, 0 if self.shared else repeat)
        arrays = (self.settings.values, self.start.mean, self.start.std)
        key = digest(repr((model, program, noise, lengths, draws)), *(array.tobytes() for array in arrays))[:20]
        return key if self.compiled else digest(key)[:20]


def build_nature(written: Document, document: Document, system: System, inputs: Inputs) -> Nature:
    """Return the nature run at one grid point's complete ``document``, of the experiment as ``written``."""
    table = document["truth"]
    forecast_model = system.model
    sharers = [users_operator(document), users_density(written)]
    model_table, noise_table = truth_tables(written, table)
    # A truth of another name inherits no parameters, but the operator and the distribution still need theirs.
    parameters = parameters_of_model(complete_model(written["model"]))
    model_table = {key: parameters[key] for key in shared_keywords(sharers, inputs) if key in parameters} | model_table
    require_basics(model_table, "truth.model")
    size = model_table["size"]
    settings = Settings(prefix="truth." if "model" in table or "noise" in table else "")
    try:
        space = system.filter.space if "space" in document and size == forecast_model.size else ring(size)
        noise = build_noise(noise_table, space, settings, system.active if size == forecast_model.size else None)
        # The filters' density is bound too, since its parameters may stand in [model].
        sharers.append(users_density(document) if users_density(document) != users_density(written) else None)
        model, (operator, density, _) = build_model(model_table, settings, inputs, sharers, noise is not None)
        limit = {"detection_limit": lookup(document, "observations.detection_limit")}
        distribution = build_distribution(
            changed(written["observations"], limit), system.network.count, settings, density
        )
    except MissingKeyError as error:
        hint = "The nature run takes its values from [model], [noise] and [observations] as written, or from [truth]."
        raise MissingKeyError(f"{error} {hint}", key=error.key) from None
    if model.size != forecast_model.size or model.variables < forecast_model.variables:
        raise InputError(
            f"The truth has {model.size} variables ({model.variables} in all) and the model {forecast_model.size} "
            f"({forecast_model.variables} in all). "
            "Set truth.model.size, or choose a truth with all of the model's variables.",
            key="truth.model.size",
        )

    require_possible_twin(system, distribution)
    if inputs.pattern:
        steps = math.ceil(inputs.pattern.steps(model.dt).mean())
    else:
        steps = _steps_per_cycle(document["observations"]["every"] * forecast_model.dt, model.dt)
    spinup_steps = _spinup_time(written, document, model, inputs) / model.dt
    cycles = _cycles(system, inputs)
    if spinup_steps + cycles * steps > limits.STEPS:
        raise InputError(
            f"The nature run has more steps than the limit of {limits.STEPS:,}. "
            "Lower cycles, observations.every or truth.spinup_time, or raise dt."
        )
    nature = Nature(
        model=replace(with_resources(model, document.get("resources")), reset=forecast_model.reset),
        noise=noise,
        settings=settings,
        start=_start(model, initial_state(document, inputs)),
        spinup_steps=round(spinup_steps),
        steps=steps,
        cycles=cycles,
        kept=forecast_model.variables,
        seed=document["seed"],
        shared=table["shared"],
        operator=operator,
        distribution=distribution,
        pattern=inputs.pattern,
        compiled=system.compiled,
    )
    if inputs.series:
        _, (first, last) = nature.schedule(np.array([0, cycles - 1]))
        advice = ", or lower cycles or truth.spinup_time"
        if cycles > system.cycles:
            advice = ", or set filter.initial_spread, without which the nature run lasts ten cycles for each member"
        first -= nature.spinup_steps * model.dt
        inputs.series.require_covering(first, last_input_time(system, last), model.dt, advice)
    return nature


def _spinup_time(written: Document, document: Document, model: BoundModel, inputs: Inputs) -> float:
    """By default there is none where the truth has to start with its inputs, or at a state that is estimated."""
    if is_estimated(document):
        if "std" not in written.get("initial", {}) or "mean" not in written["initial"]:
            raise InputError(
                "The nature run needs the true initial.mean and initial.std. Write both in [initial].", key="initial"
            )
        if "initial_spread" in document["filter"]:
            raise no_effect("filter.initial_spread", "when [initial] is estimated")
    default = MODELS[model.name].spinup_time if model.name in MODELS else _USER_SPINUP_STEPS * model.dt
    if inputs.series or is_estimated(document):
        default = 0.0
    return document["truth"].get("spinup_time", default)


def _cycles(system: System, inputs: Inputs) -> int:
    """A first ensemble of far-apart true states may need a longer nature run than the filter does."""
    if system.initial or system.initial_spread:
        return system.cycles
    cycles = max(system.cycles, _CYCLES_BETWEEN_MEMBERS * system.members)
    if inputs.pattern and cycles > len(inputs.pattern.times):
        raise InputError(
            "The observation file has too few times to draw the members from. Set filter.initial_spread.",
            key="filter.initial_spread",
        )
    return cycles


def _steps_per_cycle(interval: float, dt: float) -> int:
    steps = round(interval / dt)
    if steps < 1 or abs(steps * dt - interval) > 1e-9 * interval:
        raise InputError(
            f"Observations come every {interval:g} time units (observations.every * model.dt), which is not a whole "
            f"number of the truth's steps of {dt:g}. Change truth.model.dt.",
            key="truth.model.dt",
        )
    return steps


def _start(model: BoundModel, initial: InitialState | None) -> InitialState:
    if initial is None and model.name not in MODELS:
        raise missing("[initial]", "A truth of your own starts its spin-up from its mean and std.")
    mean = np.zeros(model.variables)
    std = np.full(model.variables, _HIDDEN_STD)
    mean[: model.size] = initial.mean if initial else 0.0
    std[: model.size] = initial.std if initial else 1.0
    return InitialState(mean, std)
