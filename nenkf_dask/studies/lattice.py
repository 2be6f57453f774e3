"""The points that a search may visit: a regular lattice through the estimate that a store holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.document.prior_keys import central_value
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.store.reading import losses_of, open_store
from nenkf_dask.store.stored_plans import stored_plan, with_settings
from nenkf_dask.views.declared_scores import SAMPLER_SCORES, ranked
from nenkf_dask.views.estimates import without_runaways
from nenkf_dask.views.ranking import best_point, setting_at, swept_dimensions

# The lattice's spacing: one for all the estimated parameters, one for each in their order, or some of them by path.
Steps = float | Sequence[float] | Mapping[str, float]


@dataclass(frozen=True)
class Lattice:
    """The points ``centre + k * step`` for whole numbers k, and the experiment that runs at each."""

    document: Document  # with neither estimate nor grid
    inputs: Inputs
    centre: dict[str, float]  # by the path of each searched parameter
    steps: dict[str, float]  # by the same paths
    lower: Array  # (searched parameters,): the bounds of their priors
    upper: Array
    # The values of the other estimated parameters, and of the settings that the estimate's experiment swept. Each is
    # given as an axis with one value. Written into the document, it would change the nature run too.
    held: dict[str, Any]
    has_drifted: bool = False  # whether the centre is only the last value of an estimate that was let drift

    def plan(self, low: Array, high: Array) -> Plan:
        """Return the grid of all k from ``low`` to ``high``, both included. They are (searched parameters,).

        Its points outside the bounds of a prior are marked as not valid.
        """
        searched = {}
        for path, first, last in zip(self.steps, low.tolist(), high.tolist(), strict=True):
            # Decimal arithmetic gives 2.15, not 2.1500000000000004.
            centre = Decimal(str(self.centre[path]))
            step = Decimal(str(self.steps[path]))
            searched[path] = [float(centre + k * step) for k in range(first, last + 1)]
        held = {path: [value] for path, value in self.held.items()}
        document = changed(self.document, {"grid": searched | held, "sample": None})
        search: Document = {"estimate": self.centre, "steps": self.steps}
        if self.has_drifted:
            search["has_drifted"] = True
        plan = Plan(document, self.inputs, search=search)

        indices = np.unravel_index(np.arange(plan.points), plan.shape)
        for axis, values in enumerate(searched.values()):
            value_at_points = np.array(values)[indices[axis]]
            plan.valid &= (self.lower[axis] <= value_at_points) & (value_at_points <= self.upper[axis])
        return plan


def _steps_by_path(given: Steps, parameters: Sequence[str]) -> dict[str, float]:
    if isinstance(given, Mapping):
        for path in given:
            if path not in parameters:
                raise InputError(f"--step: {path} is not an estimated parameter. {suggest(path, parameters)}")
        steps = {path: given[path] for path in parameters if path in given}
    else:
        values = np.ravel(given).tolist()
        if len(values) == 1:
            steps = dict.fromkeys(parameters, values[0])
        elif len(values) == len(parameters):
            steps = dict(zip(parameters, values, strict=True))
        else:
            raise InputError(f"Give one --step, or one for each of {', '.join(parameters)}.")
    all_positive = all(isinstance(step, int | float) and 0 < step < math.inf for step in steps.values())
    if not steps or not all_positive:
        raise InputError(f"--step should be a number greater than 0, not {', '.join(map(str, steps.values()))}.")
    return {path: float(step) for path, step in steps.items()}


def _rounded(estimate: float, step: float) -> float:
    """Return an estimate to two digits more than the step's first one, so that the lattice's values are short."""
    digits = 2 - math.floor(math.log10(step))
    return round(float(estimate), digits)


def _fixed_filter_document(plan: Plan) -> Document:
    document = changed(plan.resolved, {"estimate": None, "grid": None, "sample": None, "output.innovations": None})
    if document.get("score") in SAMPLER_SCORES:  # A fixed filter has no evidence.
        document["score"] = "log_likelihood"
    # An element such as noise.sigma[0] can be swept only if its vector is written. Where it is not, its prior
    # fills the gap. That leaves the truth as it is: had the truth needed the vector, it would have been written.
    for path, prior in plan.written["estimate"]["prior"].items():
        is_noise_vector = path.startswith("noise.") and f"{path}[0]" in plan.parameters
        if is_noise_vector and lookup(document, path) is None:
            document = changed(document, {path: central_value(prior)})
    return document


def lattice_around(store: Path, step: Steps, settings: Mapping[str, Any]) -> Lattice:
    """Return the lattice through a store's mean estimate. A parameter with no step stays at its estimate.

    If the store has a grid, the estimate is that of its best point. ``settings`` change the experiment that is run.
    """
    dataset = open_store(store)
    if losses := losses_of(dataset):
        raise InputError(f"{store}: {' '.join(losses)}")
    if "estimate" not in dataset:
        raise InputError(f"{store} holds no estimate. Refine the store of an experiment with [estimate].")
    if "adaptive" in dataset.attrs:
        raise InputError(f"{store} is an adaptive sample. Run the estimate at its best point alone, and refine that.")
    best = best_point(ranked(dataset))
    best_index = best.index if best else {}
    estimates = without_runaways(dataset.isel(best_index), "estimate")  # (repeats, parameters)
    if (swept_dimensions(dataset) and not best) or estimates.isnull().all():
        raise InputError(f"{store} has no finished estimate yet. Run its experiment to the end first.")

    plan = stored_plan(store)
    best_values = {}
    for axis in plan.axes:  # They are found by their labels, since xarray may have sorted or selected them.
        label = estimates[axis.name].item()
        best_values[axis.path] = axis.values[axis.labels.index(label)]
    steps = _steps_by_path(step, plan.parameters)
    mean_estimates = estimates.mean("repeat")
    means = dict(zip(np.ravel(estimates["parameter"]).tolist(), np.ravel(mean_estimates).tolist(), strict=True))
    if means.keys() != set(plan.parameters):
        raise InputError(f"{store} lacks some of the estimated parameters. Give the store that the run wrote.")
    if 3 ** len(steps) * plan.repeats > limits.RUNS:  # A search starts with three values of each parameter.
        raise InputError(
            f"A grid in {len(steps)} parameters is too large. Name some with --step PATH=D; the rest stay."
        )

    values = best_values | means
    held = {path: value for path, value in values.items() if path not in steps and not path.startswith("estimate.")}
    unknowns = plan.variants[0].system.unknowns
    assert unknowns is not None
    searched = [plan.parameters.index(path) for path in steps]
    return Lattice(
        document=with_settings(_fixed_filter_document(plan), settings),
        inputs=plan.inputs,
        centre={path: _rounded(means[path], steps[path]) for path in steps},
        steps=steps,
        lower=unknowns.prior.natural_lower[searched],
        upper=unknowns.prior.natural_upper[searched],
        held=held,
        has_drifted=bool(setting_at(dataset.isel(best_index), "estimate.drift")),
    )
