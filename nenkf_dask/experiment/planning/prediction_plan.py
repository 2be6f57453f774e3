"""The plan of a prediction: that of the fit, narrowed to its best point and carried on beyond its record."""

from dataclasses import replace
from typing import Any

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.experiment.data.extending import first_times, spliced
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.planning import sizes
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.sweep.design import Design
from nenkf_dask.experiment.systems.assembly import last_input_time
from nenkf_dask.experiment.systems.prediction import SMOOTHERS, BoundPrediction, Scenario
from nenkf_dask.experiment.systems.scenario import build_scenario
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.experiment.systems.unknowns import Unknowns
from nenkf_dask.experiment.systems.variants import Variant, complete_document
from nenkf_dask.models.clock import time_before
from nenkf_dask.prediction import fixed_lag
from nenkf_dask.prediction.interface import Record
from nenkf_dask.prediction.strategy import PREDICTION, Extent
from nenkf_dask.strategies.interface import Problem

_NO_NUMBERS = np.zeros(0)
_NO_PLACES = np.zeros(0, int)
_NO_PRIOR = Prior.from_moments(_NO_NUMBERS, _NO_NUMBERS, _NO_NUMBERS, _NO_NUMBERS, np.zeros(0, bool))
_NO_UNKNOWNS = Unknowns((), _NO_PRIOR, _NO_PLACES, _NO_PLACES)
_MOST_DESCRIBED = 20  # parameters


def plan_for(document: Document, inputs: Inputs, text: str = "", search: Document | None = None) -> Plan:
    """Return the plan of an experiment, or of the prediction from it that its inputs ask for."""
    return PredictionPlan(document, inputs, text) if inputs.prediction else Plan(document, inputs, text, search=search)


def at_point(plan: Plan, point: int, best: dict[str, Any]) -> tuple[Variant, Document]:
    """Return the variant with the settings of one point, and its complete document. ``best`` has the point's values."""
    if plan.adaptive:
        values = np.full((plan.points, len(plan.adaptive.spans)), np.nan)
        values[point] = [best[path] for path in plan.adaptive.spans]
        plan = plan.with_proposed(values)
    variant = next(variant for variant in plan.variants if point in plan.points_of(variant))
    (settings,) = plan.settings_at(variant, np.array([point]))
    document, _ = complete_document(replace(plan.sweep, design=plan.design), point, plan.inputs)
    return replace(variant, settings=replace(variant.settings, values=settings), first_point=0, proposed=()), document


def require_room(needed_bytes: float) -> None:
    if needed_bytes > limits.RUN_BYTES:
        raise InputError(
            f"The prediction needs {limits.in_bytes(needed_bytes)} of memory or more, over the limit of "
            f"{limits.in_bytes(limits.RUN_BYTES)}. Lower --ahead or --paths, or fit fewer cycles or estimate.draws."
        )


class PredictionPlan(Plan):
    """It has one point, and the fit's repeats. The record in its inputs already has the times of the forecast."""

    def __init__(self, document: Document, inputs: Inputs, text: str = "") -> None:
        assert inputs.prediction is not None
        self.order = inputs.prediction
        super().__init__(document, inputs, text, search=self.order.search)
        self._resolved = super().resolved
        fit, complete = at_point(self, self.order.point, self.order.best)
        self.observed_cycles = fit.system.cycles
        self.timeline = self._timeline(fit)
        self._require_inputs(fit)
        self.variants = [self._predicting(fit, self._scenario(fit, complete))]

        self.search = None
        self.adaptive = None
        self.repeats = self.repeats_per_point
        self.axes = []
        self.design = Design([], [])
        self.shape = ()
        self.points = 1
        self.valid = np.ones(1, bool)
        require_room(sizes.run_bytes(self.variants[0].system))
        if self.disk_bytes > limits.STORE_BYTES:
            raise InputError(f"The prediction would take {limits.in_bytes(self.disk_bytes)}. Lower --ahead or --paths.")

    @property
    def resolved(self) -> Document:
        return self._resolved

    def description(self) -> dict[str, Any]:
        """Say what the prediction is made from and how, for the store's readers."""
        order = self.order
        system = self.variants[0].system
        known = order.theta[np.isfinite(order.theta).all(axis=(1, 2))]
        means = known.mean(axis=(0, 1)).tolist() if len(self.parameters) <= _MOST_DESCRIBED else []
        return {
            "fit": order.fit,
            "best": order.best,
            "parameters": len(self.parameters),
            "estimate": dict(zip(self.parameters, means, strict=False)),
            "draws": order.theta.shape[1],
            "members": system.members,
            "smoother": order.smoother,
            "lag": fixed_lag.LAG if order.smoother == "fixed-lag" else None,
            "fitted_times": order.fitted_cycles,
            "scenario": order.scenario,
            "has_other_inputs": order.series is not None,
        }

    def _timeline(self, fit: Variant) -> Measurements:
        """Return the times and the columns of the prediction. Only a user's observations have values in it."""
        system = fit.system
        times = system.cycles + self.order.ahead
        if self.inputs.record:
            return first_times(self.inputs.record, times)
        assert fit.nature is not None
        _, elapsed = fit.nature.schedule(np.arange(times))
        sites = system.network.sites.tolist()
        names = system.variable_names if system.network.is_direct else ()
        kind = "variable" if system.network.is_direct else "output"
        columns = [names[site] if names else f"{kind} {site}" for site in sites]
        if len(set(columns)) < len(columns):
            columns = [f"{column} ({number})" for number, column in enumerate(columns)]
        on_steps = time_before(system.model.clock, elapsed, 0)
        return Measurements(columns, sites, on_steps, elapsed, np.zeros((times, 0)), None)

    def _require_inputs(self, fit: Variant) -> None:
        """Refuse inputs that end before the forecast does. A twin's truth goes by the experiment's own."""
        if not (self.inputs.series and self.order.ahead):
            return
        times = self.timeline.analysis_times
        span = (times[self.observed_cycles - 1], last_input_time(fit.system, times[-1]), fit.system.model.dt)
        if self.order.series:
            self.order.series.require_covering(*span, ", or lower --ahead")
        if fit.nature or not self.order.series:
            self.inputs.series.require_covering(*span, " in a file for --set inputs.file=FILE, or lower --ahead")

    def _scenario(self, fit: Variant, document: Document) -> Scenario | None:
        order = self.order
        inputs = self.inputs
        if order.series and inputs.series:
            last_time = self.timeline.analysis_times[self.observed_cycles - 1]
            inputs = replace(inputs, series=spliced(inputs.series, order.series, last_time, fit.system.model.dt))
        if not (order.scenario or order.series):
            return None
        return build_scenario(order.scenario, self.written, document, fit, inputs)

    def _predicting(self, fit: Variant, scenario: Scenario | None) -> Variant:
        """Return the fit's variant with the prediction in the place of its estimate and its scores."""
        order = self.order
        system = fit.system
        times = len(self.timeline.times)
        extent = Extent(
            order.theta.shape[1], system.members, times, system.model.size, system.network.count, order.paths
        )
        unknowns = system.unknowns or _NO_UNKNOWNS
        problem = Problem(unknowns.prior, {"theta": order.theta, "extent": extent}, system.seed)
        prediction = BoundPrediction(
            parameters=unknowns.parameters,
            prior=unknowns.prior,
            places=unknowns.places,
            parameter_at=unknowns.parameter_at,
            method_name=PREDICTION.name,
            problem=problem,
            budget=PREDICTION.budget(problem),
            extent=extent,
            smoother=SMOOTHERS[order.smoother],
            record=self._record(system),
            scenario=scenario,
            has_truth=system.has_truth,
        )
        system = replace(
            system,
            cycles=times,
            estimator=None,
            strategy=prediction,
            score_names=(),
            keeps_trajectory=False,
            leads=None,
        )
        nature = fit.nature
        if nature:
            nature = replace(nature, cycles=max(nature.cycles, times), fitted_cycles=nature.cycles)
        return replace(fit, system=system, nature=nature)

    def _record(self, system: System) -> Record:
        has_observations = np.ones(system.cycles, bool)
        if self.inputs.record:
            has_observations = np.asarray(~np.isnan(self.inputs.record.values[: system.cycles]).all(axis=1))
        return Record(
            cycles=system.cycles,
            members=system.members,
            size=system.model.size,
            columns=system.analysed_columns,
            window=1 if self.order.smoother == "none" else fixed_lag.window_for(has_observations),
            masked=system.masked_variables,
        )
