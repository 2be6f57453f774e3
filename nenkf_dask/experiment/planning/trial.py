"""Try a user's models and filters before anything is started, in a separate process that a crash can end."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, NotInstalledError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.experiment.document.faults import explained
from nenkf_dask.experiment.planning.added_methods import added_methods_of, try_added_methods
from nenkf_dask.experiment.planning.effects import require_effects
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.prediction_plan import plan_for
from nenkf_dask.experiment.planning.repeatability import repeatability, untried_assignments
from nenkf_dask.experiment.planning.trial_calls import trial_calls, trial_forecast, trial_observations
from nenkf_dask.experiment.planning.trial_points import some, some_settings, start_of
from nenkf_dask.experiment.sweep.ranges import doubts_about_ranges
from nenkf_dask.experiment.systems.initial import InitialState
from nenkf_dask.experiment.systems.nature import Nature
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.calling import first_analysis_failure, stacking_failure
from nenkf_dask.filters.interface import Filter
from nenkf_dask.isolation import CrashError, temporary_process
from nenkf_dask.janitor import remove_folder
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.models import program
from nenkf_dask.models.interface import BoundModel, Model
from nenkf_dask.models.trial import first_step_failure, mixed_members, require_installed, writes_down_its_path
from nenkf_dask.observations.measuring import first_density_failure
from nenkf_dask.observations.users_operator import OperatorError, try_operator

_WHY_CRASHED = "Compiled code does that with STOP or exit; whatever it printed is above."

# A trial takes a settings vector, and returns why it failed, or nothing.
Trial = Callable[[Array], str]


def checked_plan(experiment: Experiment, inputs: Inputs | None = None) -> Plan:
    """Read an experiment's inputs, check all of it, and try the user's functions. A store may supply ``inputs``."""
    with temporary_process():
        plan = plan_for(experiment.to_dict(), inputs or Inputs(experiment._folder), experiment._text)
        require_effects(plan)
        for variant in some(plan.variants):
            try_added_methods(variant)
        _require_programs(plan)
        # This comes first, since state would mislead the other trials.
        doubts = [doubt for name in plan.inputs.code for doubt in _doubts_about_state(plan, name)]
        plan.inputs = replace(plan.inputs, doubts=[*plan.inputs.doubts, *doubts])
        added = added_methods_of(plan)
        added_names = [method.name for method in added if isinstance(method, Model | Filter)]
        # A fraction in place of a count is a likely cause of a failure.
        with explained(after="".join(f" {doubt}" for doubt in doubts_about_ranges(plan.written, plan.axes))):
            for name in (*plan.inputs.code, *added_names, program.NAME):
                _try_function(plan, name)
        plan.inputs = replace(plan.inputs, doubts=[*plan.inputs.doubts, *_doubts_about_paths(plan)])
    remove_folder(program.failed_folders(plan.inputs.attempt))  # No message names those of the trials.
    return plan


def _require_programs(plan: Plan) -> None:
    """Refuse a program that neither travels with the experiment nor is installed."""
    models = [("model.command", variant.system.model) for variant in plan.variants]
    models += [("truth.model.command", variant.nature.model) for variant in plan.variants if variant.nature]
    keys = {model.program.command[0]: key for key, model in reversed(models) if model.program}
    for executable, key in keys.items():
        if Path(executable).as_posix() not in plan.inputs.files.contents:
            with explained(before=f"{key}: ", key=key):
                run_trial(require_installed, executable)


def _try_function(plan: Plan, name: str) -> None:
    """Refuse a function that fails at every point that is tried. One that fails at some marks only those, later."""
    time = plan.inputs.first_time
    as_model = []
    for variant in some([variant for variant in plan.variants if variant.system.model.name == name]):
        start = start_of(variant)
        as_model.append(_failure_at_all(partial(_try_model, variant.system.model, start, time), plan, variant))
    _refuse("model.name", "The model fails at its first step.", as_model)

    natures = [variant.nature for variant in plan.variants if variant.nature and variant.nature.model.name == name]
    as_truth = [_try_model(nature.model, nature.start, time, nature.settings.values) for nature in some(natures)]
    _refuse("truth.model.name", "The truth's model fails at its first step.", as_truth)

    natures = [
        variant.nature for variant in plan.variants if variant.nature and variant.system.network.operator == name
    ]
    as_operator = [_try_operator(nature, time) for nature in some(natures)]
    _refuse("observations.operator", "The operator fails with the truth's parameters.", as_operator)

    variants = some([variant for variant in plan.variants if variant.system.distribution.name == name])
    as_density = [_failure_at_all(partial(_try_density, plan, variant, None), plan, variant) for variant in variants]
    _refuse("observations.distribution", "The distribution fails on trial values.", as_density)
    for variant in some([each for each in plan.variants if each.nature and each.nature.distribution.name == name], 1):
        assert variant.nature is not None
        failure = _try_density(plan, variant, variant.nature, variant.nature.settings.values)
        _refuse("observations.distribution", "The distribution fails for the truth.", [failure])

    variants = [variant for variant in plan.variants if variant.system.filter.method == name]
    for variant in some([variant for variant in variants if variant.system.filter.localization]):
        _require_stacking(variant.system, some_settings(plan, variant))
    as_filter = [_failure_at_all(partial(_try_filter, variant.system), plan, variant) for variant in some(variants)]
    _refuse("filter.method", "The filter fails at its first analysis.", as_filter)


def _doubts_about_state(plan: Plan, name: str) -> Iterator[str]:
    """Refuse a function that keeps state between calls, and warn of one whose randomness we cannot seed."""
    trials = list(trial_calls(plan, name))
    verdict = repeatability(trials)
    if verdict == "repeats" and (names := untried_assignments(trials)):
        yield (
            f"{name} may assign to the global variable {', '.join(names)}, which no trial call did. If a later result "
            "depends on that, the filters disturb each other. Let a model keep it as further variables of x."
        )
    if verdict == "does not repeat":
        yield (
            f"{name} gives other results each time, so its runs do not repeat. If it makes a random generator of its "
            "own, give it an argument named rng, and draw from that."
        )
    elif verdict == "keeps state":
        fault = (
            f"{name} keeps something between calls, such as a global variable, and its result depends on that. Filters "
            "take turns with one function, so each would get what another had left, and --pack would change the scores."
        )
        if plan.inputs.edition >= 3:  # An earlier edition's store has to continue.
            raise InputError(
                f"{fault} Let a model keep it as further variables of x, and compute all else from the arguments. For "
                "random numbers, take an argument named rng."
            )
        yield fault


def _doubts_about_paths(plan: Plan) -> Iterator[str]:
    variant = next((variant for variant in plan.variants if variant.system.model.program), None)
    if variant is None:
        return
    model = variant.system.model
    time = plan.inputs.first_time
    state = start_of(variant).mean[: model.size]
    if run_trial(writes_down_its_path, model, state, time, some_settings(plan, variant)[0]):
        yield (
            "The program writes the full path of its folder into a file there. The folder moves between calls, so if "
            "the program reads that path again, its results depend on the workers. Let it use relative paths."
        )


def _refuse(key: str, verdict: str, failures: list[str]) -> None:
    if failures and all(failures):
        raise InputError(f"{verdict} {failures[0]}", key=key)


def _failure_at_all(trial: Trial, plan: Plan, variant: Variant) -> str:
    """Return the first failure, if a trial fails at all of a few of the variant's points."""
    vectors = some_settings(plan, variant)
    failures = []
    for index, settings in enumerate(vectors):
        failures.append(trial(settings))
        if not failures[-1]:
            if index < len(vectors) - 1:
                trial(vectors[-1])  # A parameter that couples a model's members may be 0 at one end of the grid.
            return ""
    return failures[0]


def _failure_of(trial: Callable[..., str], *arguments: Any) -> str:
    """Run a trial in the separate process. A crash is a failure too."""
    try:
        return run_trial(trial, *arguments)
    except CrashError as crash:
        return _explained(crash)
    except NotInstalledError as lack:
        return str(lack)


def _explained(crash: CrashError) -> str:
    return str(crash) if crash.is_timeout else f"{crash} {_WHY_CRASHED}"


def _try_model(model: BoundModel, start: InitialState, time: float, settings: Array) -> str:
    """Return why a step fails, or nothing. A model that mixes its members is refused at once."""
    mean = start.mean[: model.size]
    std = start.std[: model.size]
    if failure := _failure_of(first_step_failure, model, mean, time, settings):
        return failure
    try:
        refusal = run_trial(mixed_members, model, mean, std, time, settings)
    except CrashError:  # The states of that test are outside the model's domain, which shows nothing.
        return ""
    if refusal:
        raise InputError(refusal)
    return ""


def _try_operator(nature: Nature, time: float) -> str:
    mean = nature.start.mean[: nature.model.size]
    try:
        run_trial(try_operator, nature.operator, mean, time, nature.settings.values)
    except CrashError as crash:
        return _explained(crash)
    except OperatorError as error:
        return f"{error}. It takes them from [model] as written, or from [truth.model]."
    return ""


def _try_density(plan: Plan, variant: Variant, nature: Nature | None, settings: Array) -> str:
    """Try the distribution of a variant's filters, or else that of its ``nature``."""
    system = variant.system
    owner = nature or system
    observed, at = trial_observations(plan, variant, owner.model, settings)
    is_verified = not system.has_truth and not {"crps", "rank_histogram", "leads"}.isdisjoint(system.score_names)
    return _failure_of(first_density_failure, owner.distribution, observed, at, nature is not None or is_verified)


def _require_stacking(system: System, vectors: Array) -> None:
    """Refuse a filter that claims to take stacks, if at any of these settings they change its analysis."""
    inner = system.filter
    for settings in vectors:
        ensemble, predicted, localization = trial_forecast(system, settings, np.random.default_rng(0))
        values = settings[inner.function.places]
        try:
            failure = run_trial(
                stacking_failure, inner.function, inner.stacked, ensemble, predicted, localization, values
            )
        except (CrashError, NotInstalledError):  # The trial of the first analysis reports these.
            return
        _refuse("filter.method", "The filter is declared stacked, but fails with a stack of patches.", [failure])


def _try_filter(system: System, settings: Array) -> str:
    inner = system.filter
    ensemble, predicted, localization = trial_forecast(system, settings, np.random.default_rng(0))
    values = settings[inner.function.places]
    return _failure_of(first_analysis_failure, inner.function, ensemble, predicted, localization, values, inner.start)
