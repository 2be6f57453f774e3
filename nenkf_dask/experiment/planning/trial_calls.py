"""The calls by which a user's function is tried for state that it keeps: at other points, times and states in turn."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.repeatability import TrialCalls, step_of
from nenkf_dask.experiment.planning.trial_points import some, start_of, time_span, varied_settings
from nenkf_dask.experiment.systems.initial import InitialState
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.calling import first_analysis
from nenkf_dask.filters.localization import Localization, Patches
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.models.trial import states_near
from nenkf_dask.observations.measuring import Circumstances, load_log_likelihoods
from nenkf_dask.observations.users_operator import load_operator

_CALLS = 3  # for each variant


def trial_calls(plan: Plan, name: str) -> Iterator[TrialCalls]:
    """Yield the calls of the function ``name``, in its first and its last variant, and as a truth."""
    users = [variant for variant in plan.variants if name in _names_in(variant)]
    for variant in some(users, 2):
        system = variant.system
        rng = np.random.default_rng(0)
        start = start_of(variant)
        vectors = varied_settings(plan, variant)
        vectors = vectors[np.linspace(0, len(vectors) - 1, _CALLS).astype(int)]
        first, last = time_span(plan, variant)
        times = [first, first + system.model.dt, max(first, last - system.model.dt)]
        if system.model.name == name:
            yield _model_calls(system.model, start, vectors, times, rng)
        if variant.nature and variant.nature.model.name == name:
            nature = variant.nature
            yield _model_calls(nature.model, nature.start, nature.settings.values[None], times[:1], rng)
        if system.network.operator == name and system.network.function:
            size = system.model.size
            arguments = [
                (states_near(start.mean[:size], start.std[:size], rng)[0], t, with_inputs(row, system.model.inputs, t))
                for row, t in zip(vectors, times, strict=True)
            ]
            yield TrialCalls(system.network.function, load_operator, arguments)
        if system.distribution.name == name:
            cases = [trial_observations(plan, variant, system.model, settings) for settings in vectors]
            calls = [(observed, rng.uniform(0.1, 0.9, (5, len(observed))), at) for observed, at in cases]
            yield TrialCalls(system.distribution.function, partial(load_log_likelihoods, name), calls)
        if system.filter.method == name:
            yield _filter_calls(system, vectors, rng)


def _names_in(variant: Variant) -> list[str]:
    system = variant.system
    truth = [variant.nature.model.name] if variant.nature else []
    return [system.model.name, system.network.operator, system.distribution.name, system.filter.method, *truth]


def _model_calls(
    model: BoundModel, start: InitialState, vectors: Array, times: list[float], rng: np.random.Generator
) -> TrialCalls:
    arguments = []
    for seed, (settings, t) in enumerate(zip(vectors, times, strict=True)):
        x, forcing = states_near(start.mean[: model.size], start.std[: model.size], rng)
        values = with_inputs(settings, model.inputs, t)[model.function.places]
        arguments.append((x, forcing, t, model.dt, values, seed))
    return TrialCalls(model.function, partial(step_of, model), arguments)


def _filter_calls(system: System, vectors: Array, rng: np.random.Generator) -> TrialCalls:
    """The observations lie ever further from the forecast, which is what an adaptive filter responds to."""
    arguments = []
    for seed, settings in enumerate(vectors):
        ensemble, predicted, localization = trial_forecast(system, settings, rng)
        observed = predicted[0] + 3.0 * seed
        arguments.append((ensemble, predicted, observed, localization, settings[system.filter.function.places], seed))
    return TrialCalls(system.filter.function, first_analysis, arguments)


def trial_observations(plan: Plan, variant: Variant, model: BoundModel, settings: Array) -> tuple[Array, Circumstances]:
    """Return values (observations,) at which to try a distribution: a user's fullest row, or else ones."""
    ones = np.ones(variant.system.network.count)
    data = plan.inputs.measurements
    observed = data.values[np.isnan(data.values).sum(axis=1).argmin()] if data else ones
    time, _ = time_span(plan, variant)
    return observed, Circumstances(time, with_inputs(settings, model.inputs, time), ones)


def trial_forecast(
    system: System, settings: Array, rng: np.random.Generator
) -> tuple[Array, Array, Localization | None]:
    """Return a made-up ensemble (members, variables), its predicted observations and its localization."""
    size = system.model.size
    members = system.members
    while members in (system.model.variables, system.network.count):  # A square array would hide a transposed one.
        members += 1
    ensemble = rng.uniform(1.0, 2.0, (members, system.model.variables))
    return ensemble, ensemble[:, system.network.sites % size], trial_localization(system, settings, size)


def trial_localization(system: System, settings: Array, columns: int) -> Localization | None:
    """Return the localization of an ensemble with so many columns, when all the observations are present."""
    inner = system.filter
    if not inner.localization or system.network.locations is None:
        return None
    patches = Patches.of(inner.space, inner.patch, columns, system.network.locations)
    return Localization(patches, settings[inner.localization.start], np.ones(system.network.count, bool))
