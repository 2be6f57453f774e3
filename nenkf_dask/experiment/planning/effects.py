"""Refuse the sweeps without effect that the summary could not name.

The summary names a path of a grid whose values all have the same score. It cannot do so for a sampled path, since the
others vary along with it, nor for a path of the truth, whose scores are never compared.
"""

from collections import defaultdict

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.paths import lookup, split_index
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.sweep.axis import Axis


def require_effects(plan: Plan) -> None:
    for axis in plan.axes:
        if len(axis.values) > 1 and (circumstance := _why_idle(plan, axis)):
            message = f"{axis.table}: {axis.path} has no effect {circumstance}. Remove it from [{axis.table}]."
            raise InputError(message, key=axis.path)


def _why_idle(plan: Plan, axis: Axis) -> str | None:
    """Return the circumstance in which a path has no effect, if it holds at every point."""
    path = axis.path
    if path in ("estimate.filters", "estimate.window") and not any(each.system.estimator for each in plan.variants):
        return "on a posterior"  # The summary would find this, but only after a whole posterior for each value.
    if path.startswith("truth.") and _has_one_truth(plan, path):
        return "with one repeat" if path == "truth.shared" else "here, since all of its values give the same truth"
    if not axis.is_sampled:
        return None
    if path in ("noise.rho", "filter.localization") and plan.variants[0].system.model.size == 1:
        return "with one variable, where every distance is 0"
    for amplitude in ("noise.sigma", "noise.covariances"):
        if path in ("noise.phi", "noise.rho") and _is_always_zero(plan, amplitude):
            return f"with {amplitude} = 0, which leaves no noise"
    return None


def _has_one_truth(plan: Plan, path: str) -> bool:
    """Return whether the variants that differ only in this path have the same nature run and observe it alike."""
    truths = defaultdict(set)  # by the values of the other paths
    for variant in plan.variants:
        others = plan.design.choices_at(variant.first_point) | {path: None}
        nature = variant.nature
        if nature:
            truths[repr(others)].add((nature.key(plan.repeats - 1), repr(nature.operator and nature.operator.identity)))
    return all(len(found) == 1 for found in truths.values())


def _is_always_zero(plan: Plan, name: str) -> bool:
    if any(split_index(path)[0] == name for path in plan.parameters):
        return False
    values = [value for axis in plan.axes if split_index(axis.path)[0] == name for value in axis.values]
    if all(axis.path != name for axis in plan.axes):
        values.append(lookup(plan.written, name))
    return all(np.all(np.asarray(value) == 0) for value in values)
