"""Methods that a researcher has added to the package. They get the care that a user's own function gets.

They are tried before a run, and a store notes their code, so that an edit cannot mix old results with new ones. A
released method is not tracked in that way: its results stay the same between releases, though its file may not.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.catalogue import ESTIMATORS, FILTERS, MODELS, NOISES, OPERATORS, file_of
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.systems.nature import Nature
from nenkf_dask.experiment.systems.strategy import BoundStrategy, StrategyError
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.methods.declarations import Method
from nenkf_dask.methods.introspection import describe, digest
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.scores.interface import Cycles, Score, Sizes, add_in_order

# The files of the released methods, by folder. A new one is entered here when it is released.
_RELEASED = {
    "models": "kuramoto_sivashinsky lorenz63 lorenz96 lorenz96_truncated lorenz96_two_scale",
    "noise": "diagonal exponential full gaussian homogeneous isotropic",
    "observations": "direct gaussian lognormal negative_binomial poisson student",
    "filters": "eakf enkf enkf_n etkf etkf_adaptive hybrid particle",
    "estimators": "etkf likelihood",
    "strategies": "posterior",
    "scores": (
        "by_field climate crps forecasts innovations log_likelihood normalized_innovation rank_histogram rejected "
        "rmse spread wildest"
    ),
}
_TRIAL_CYCLES = 2
_TRIAL_SECONDS = 1.0  # for a strategy's generations


def is_added(method: Method) -> bool:
    file = file_of(method)
    return file.stem not in _RELEASED[file.parent.name].split()


def added_methods_of(plan: Plan) -> list[Method]:
    used: list[Method | None] = []
    for variant in plan.variants:
        system = variant.system
        used += [FILTERS.get(system.filter.method), OPERATORS.get(system.network.operator), *system.scores]
        used += [owner.distribution.declared for owner in (system, variant.nature) if owner]
        if system.estimator:
            used.append(ESTIMATORS[system.estimator.method_name])
        if system.strategy and not system.prediction:
            used.append(system.strategy.method)
        used += _model_and_noise(system)
        if variant.nature:
            used += _model_and_noise(variant.nature)
    distinct = {id(method): method for method in used if method}
    return [method for method in distinct.values() if is_added(method)]


def _model_and_noise(owner: System | Nature) -> list[Method | None]:
    return [MODELS.get(owner.model.name), NOISES[owner.noise.structure] if owner.noise else None]


def code_of_added_methods(plan: Plan) -> dict[str, str]:
    files = sorted({file_of(method) for method in added_methods_of(plan)})
    return {f"{file.parent.name}/{file.name}": digest(file.read_bytes()) for file in files}


def try_added_methods(variant: Variant) -> None:
    """Call a variant's added methods on made-up numbers. Models and filters have trials of their own."""
    system = variant.system
    if system.network.operator in OPERATORS:
        _attempt(OPERATORS[system.network.operator], partial(_try_operator, system))
    if system.noise:
        _attempt(NOISES[system.noise.structure], partial(_try_noise, system.noise, variant.settings.values))
    if variant.nature and variant.nature.noise:
        noise = variant.nature.noise
        _attempt(NOISES[noise.structure], partial(_try_noise, noise, variant.nature.settings.values))
    if system.strategy and not system.prediction:
        _attempt(system.strategy.method, partial(_try_strategy, system.strategy, system.plain_scores))
    for score in system.scores:
        _attempt(score, partial(_try_score, score, system))


def _attempt(method: Method, trial: Callable[[], str]) -> None:
    """Refuse an added method whose trial raises an exception, or returns a fault."""
    if not is_added(method):
        return
    file = file_of(method)
    try:
        with np.errstate(all="ignore"):
            fault = trial()
    except Exception as error:
        fault = describe(error, str(file))
    if fault:
        raise InputError(f"{method.name!r} of {file} fails on trial numbers. {fault}")


def _made_up(*shape: int) -> Array:
    return np.random.default_rng(0).uniform(1.0, 2.0, shape)


def _unlike(*lengths: int) -> int:
    """Return a small length that is none of these, so that a mixed-up axis shows."""
    return next(length for length in range(3, 10) if length not in lengths)


def _shape_fault(function: str, result: Array, expected: tuple[int, ...], meaning: str) -> str:
    if np.shape(result) == expected:
        return ""
    return f"{function} gives the shape {np.shape(result)}. It should be {meaning} = {expected}."


def _try_noise(noise: BoundNoise, settings: Array) -> str:
    draws = _made_up(_unlike(noise.space.size), noise.space.size)
    return _shape_fault("colour", noise.colour(draws, settings), draws.shape, "(rows, size)")


def _try_operator(system: System) -> str:
    count = system.network.count
    rows = _unlike(system.model.size, count)
    observed = system.network.observer()(_made_up(rows, system.model.size), 0.0, np.zeros(0))
    return _shape_fault("observe", observed, (rows, count), "(rows, observations)")


def _try_strategy(strategy: BoundStrategy, score_names: list[str]) -> str:
    """Take a strategy through its first generations, with scores that peak at the prior's mean."""
    for output in strategy.outputs:
        for dimension in (dimension for dimension in output.dimensions if not strategy.lengths.get(dimension)):
            return f"{output.name} lies along {dimension!r}. Use parameter, generation, or draw with Budget(draws=...)."
    deadline = time.process_time() + _TRIAL_SECONDS
    centre = strategy.problem.theta(np.zeros(len(strategy.parameters)))
    try:
        state: ArrayRecord | None = strategy.start(0)
        for generation in range(strategy.budget.generations):
            if state is None or time.process_time() > deadline:
                break
            theta = strategy.ask(0, state).theta
            if not np.array_equal(theta, strategy.ask(0, state).theta, equal_nan=True):
                return "ask gives other runs each time, so a run could not be continued. Draw from problem.generator."
            distance = np.log1p(np.sum((theta - centre) ** 2, axis=1))
            scores = dict.fromkeys(score_names, 1 + distance) | {"log_likelihood": -distance}
            state = strategy.tell(0, state, scores, generation).state
    except StrategyError as error:
        return str(error)
    return ""


def _try_score(score: Score, system: System) -> str:
    size = system.model.size
    count = system.network.count
    sizes = Sizes(_unlike(size, count), size, count, system.cycles, fields=system.sizes.fields)
    cycles = Cycles(
        numbers=range(_TRIAL_CYCLES),
        forecast=_made_up(_TRIAL_CYCLES, sizes.members, size),
        analysis=_made_up(_TRIAL_CYCLES, sizes.members, size),
        predicted=_made_up(_TRIAL_CYCLES, sizes.members, count),
        truth=_made_up(_TRIAL_CYCLES, size) if system.has_truth or score.needs == "truth" else None,
        observations=_made_up(_TRIAL_CYCLES, count),
        errors=replace(system.network.errors, std=_made_up(_TRIAL_CYCLES, count)),
        generator=np.random.default_rng,
        fields=sizes.fields,
    )
    shape = score.total_shape(sizes)
    if score.terms is None:
        return "terms should be a function of the cycles, not None."
    terms = score.terms(cycles)
    if score.accumulate is add_in_order:
        fault = _shape_fault("terms", terms, (_TRIAL_CYCLES, *shape), "(cycles, *total_shape)")
        if fault:
            return fault
    totals = score.accumulate(np.zeros(shape), terms)[None]
    for output in score.outputs:
        lengths = np.shape(output.value(totals, _TRIAL_CYCLES))
        if lengths[:1] != (1,) or len(lengths) != 1 + len(output.dimensions):
            return (
                f"For one filter, {output.name} has the shape {lengths}. It should have an axis of filters, and then "
                f"one for each of its dimensions, which are {output.dimensions}."
            )
        if "variable" in output.dimensions and lengths[1 + output.dimensions.index("variable")] != size:
            return f"Along the dimension 'variable', {output.name} should have the model's size, {size}."
    return ""
