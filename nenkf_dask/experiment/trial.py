"""Try a user's models for one step before anything is started."""

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.experiment import Experiment
from nenkf_dask.experiment.inputs import Inputs
from nenkf_dask.experiment.plan import Plan
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.models.catalogue import ModelSpec
from nenkf_dask.models.user import explain

_TRIES = 8  # variants, and points of each


def _spread(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, _TRIES).round().astype(int))


def _failure(model: ModelSpec, settings: Array, state: Array, t: float) -> str:
    """Why one step fails, or nothing."""
    if isinstance(model.source, str):
        return ""
    x = np.tile(state[: model.size], (model.size + 2 if model.size in (1, 3) else 3, 1))  # never square
    try:
        model.source.bind()(x, np.zeros_like(x), t, model.dt, settings[model.first_parameter :], 0)
    except (Exception, SystemExit) as error:
        return explain(error)
    return ""


def checked_plan(experiment: Experiment) -> Plan:
    """Read an experiment's inputs, check all of it, and try its models."""
    plan = Plan(experiment.to_dict(), Inputs(experiment._folder), experiment._text)
    if plan.inputs.models:
        _try_models(plan)
    return plan


def _try_models(plan: Plan) -> None:
    """Refuse a model whose first step fails at every point that is tried. One that fails at some marks only those."""
    truths, forecasts = [], []
    for variant in (plan.variants[i] for i in _spread(len(plan.variants))):
        system, nature, data = variant.system, variant.nature, plan.inputs.measurements
        start, t = nature.start if nature else system.initial, data.times[0] if data else 0.0
        assert start is not None
        state = start[0]
        if nature:
            truths.append(_failure(nature.model, nature.settings.values, state, t))
        points = plan.points_of(variant)
        for settings in plan.settings_at(variant, points[_spread(len(points))]):
            if estimator := system.estimator:
                estimator.apply(estimator.prior.mean, settings)
            forecasts.append(_failure(system.model, settings, state, t))
            if not forecasts[-1]:
                break
    for role, failures in (("model", forecasts), ("truth's model", truths)):
        if failures and all(failures):
            raise InputError(f"The {role} fails at its first step. {failures[0]}")
