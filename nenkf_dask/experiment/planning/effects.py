"""Refuse a sweep that is known, before it runs, to give the same results at all of its values.

There are two ways to know. The values may never reach the filters, because another setting overrides them. Or they
reach the filters and drop out of the equations, as the correlation of a noise of size zero does. Whatever shows only
in the scores is left to ``views.ranking``.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.paths import lookup, split_index
from nenkf_dask.experiment.planning.plan import Plan, Variant

# These have no effect on a noise of size zero.
_SHAPE_OF_NOISE = ("noise.phi", "noise.rho", "noise.structure", "filter.update_noise")
# These have no effect unless two variables lie at a distance.
_NEED_A_DISTANCE = ("noise.rho", "filter.localization", "filter.periodic")


def require_effects(plan: Plan) -> None:
    """Refuse the first swept path that has several values and no effect."""
    for position, axis in enumerate(plan.axes):
        if len(axis.values) == 1:
            continue
        name = _setting_of(axis.path)
        circumstance = _drops_out(plan, name)
        if circumstance is None and not axis.is_sampled and _changes_nothing(plan, position):
            circumstance = _overridden_by(name)
        if circumstance is not None:
            raise InputError(f"{axis.table}: {axis.path} has no effect {circumstance}. Remove it from [{axis.table}].")


def _setting_of(path: str) -> str:
    """A path without its index: ``noise.sigma`` for ``noise.sigma[0]``."""
    name, _ = split_index(path)
    return name


def _overridden_by(name: str) -> str:
    """Why a setting does not reach the filters."""
    if name in ("observations.error_std", "observations.error_covariance"):
        return "beside filter.observation_std, which sets the errors that the filter assumes and can itself be swept"
    if name == "truth.shared":
        return "with one repeat"
    return "here, since all of its values give the same filter and the same data"


def _drops_out(plan: Plan, name: str) -> str | None:
    """The circumstance in which a setting drops out of the equations, if it holds at every point."""
    size = plan.variants[0].system.model.size
    if name in _NEED_A_DISTANCE and size == 1:
        return "with one variable, where every distance is 0"
    if name == "filter.periodic" and size == 2:
        return "with two variables, which are as far apart on a ring as on a line"
    if name == "filter.periodic" and _is_always(plan, "filter.localization", np.inf):
        return "with filter.localization = inf"
    for amplitude in ("noise.sigma", "noise.covariances"):
        if name in _SHAPE_OF_NOISE and _is_always(plan, amplitude, 0.0):
            return f"with {amplitude} = 0, which leaves no noise"
    if name == "noise.structure" and _has_one_covariance(plan):
        return "here, since all of its values give the same covariance"
    return None


def _has_one_covariance(plan: Plan) -> bool:
    """Whether all the filters have the same covariance of noise, so that the same draws give them the same noise."""
    varied = [*plan.parameters, *(axis.path for axis in plan.axes)]
    if any(path.startswith("noise.") and path not in ("noise.structure", "noise.phi") for path in varied):
        return False
    draws = np.random.default_rng(0).standard_normal((1, plan.variants[0].system.model.size))
    noises = set()
    for variant in plan.variants:
        assert variant.system.noise is not None
        noises.add(variant.system.noise.colour(draws, variant.settings.values).tobytes())
    return len(noises) == 1


def _is_always(plan: Plan, name: str, value: float) -> bool:
    """Whether every element of a setting has this value in every filter."""
    if any(_setting_of(path) == name for path in plan.parameters):
        return False
    values = [lookup(plan.written, name)]
    for axis in plan.axes:
        if axis.path == name:
            values = axis.values
        elif _setting_of(axis.path) == name:
            values = [*values, *axis.values]
    return all(np.all(np.asarray(each) == value) for each in values)


def _changes_nothing(plan: Plan, position: int) -> bool:
    """Whether the variants along one axis are alike, whatever the values along the other axes."""
    stride = int(np.prod(plan.shape[position + 1 :]))  # from a point to the one with this axis's next value
    variants = {variant.first_point: variant for variant in plan.variants}
    if stride not in variants:
        # The axis's second value starts no variant, so the axis is continuous. Its values do reach the filters, since
        # they go straight into the settings vectors.
        return False
    for point, variant in variants.items():
        is_first_value = np.unravel_index(point, plan.shape)[position] == 0
        if is_first_value:
            continue
        previous = variants[point - stride]
        if not _equal(_what_runs(plan, variant), _what_runs(plan, previous)):
            return False
    return True


def _what_runs(plan: Plan, variant: Variant) -> tuple[Any, ...]:
    """All that decides a variant's results: its system, its settings vector and its nature run."""
    system = variant.system
    nature = variant.nature
    settings = plan.settings_at(variant, np.array([variant.first_point]))[0]
    if system.unknowns:
        settings[system.unknowns.places] = 0.0  # The estimate overwrites these.
    if nature is None:
        # The network's own errors serve only to draw a twin experiment's observations, so here they are left out.
        errors = replace(system.network.errors, std=np.zeros(0))
        system = replace(system, network=replace(system.network, errors=errors))
    elif plan.repeats == 1:
        nature = replace(nature, shared=False)  # One repeat has no other to share its truth with.
    return system, settings, nature


def _equal(first: Any, second: Any) -> bool:
    """Equality of dataclasses and tuples that may hold arrays."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        return all(_equal(getattr(first, field.name), getattr(second, field.name)) for field in fields(first))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    return bool(first == second)
