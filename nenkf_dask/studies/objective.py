"""One filter run as a plain function of some settings, computed in the caller's process by the code of a sweep."""

import math
import warnings
from collections.abc import Sequence
from functools import cache
from itertools import cycle, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from nenkf_dask.arrays import Array
from nenkf_dask.errors import DifferenceError, InputError, suggest
from nenkf_dask.experiment.document.defaults import complete_model, static_defaults
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.experiment.document.paths import Document, lookup, split_index
from nenkf_dask.experiment.document.prior_keys import central_value
from nenkf_dask.experiment.document.sampling import with_sampling
from nenkf_dask.experiment.document.schema import EDITION
from nenkf_dask.experiment.document.score_names import element_name, has_elements
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.systems.nature import NatureError
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import reason_of
from nenkf_dask.scheduling.filter_tasks import BatchOrder, run_filters
from nenkf_dask.scheduling.tasks import RunInputs, Truth, measured_inputs, twin_inputs
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.rehearsal import rehearsals_of, rehearse, with_stand_ins
from nenkf_dask.store.status import Status

_POINTS_AT_ONCE = 64
_PLAIN_VALUE = 0.5  # at which a setting that has no value of its own is checked. Nearly every range holds it.


class Objective:
    """A score of a plan's filter, as a function of the settings at ``paths``."""

    def __init__(self, plan: Plan, paths: Sequence[str], score: str) -> None:
        _require_paths_alone(plan, paths)
        (variant,) = plan.variants
        names = _single_numbers(variant.system)
        if score not in names:
            raise InputError(
                f"This experiment has no score {score!r} that is a single number. {suggest(score, names)} "
                "Further scores are turned on in [output]."
            )
        self.paths = tuple(paths)
        self.score = score
        self._output, self._element = names[score]
        self._plan = plan
        self._slots = [variant.settings.slot_of(path, "objective") for path in paths]
        self._inputs: RunInputs | None = None
        self._cycle_seconds: float | None = None
        for doubt in doubts_about(plan):
            warnings.warn(doubt, stacklevel=3)

    def __call__(self, values: ArrayLike) -> Any:
        """Return the score's mean over the repeats: a float for values (paths,), or (points,) for (points, paths)."""
        points = np.asarray(values, float)
        if points.ndim > 2 or np.atleast_1d(points).shape[-1] != len(self.paths):
            raise InputError(
                f"The objective takes a value for each of {', '.join(self.paths)}, or a row of them for each point. "
                f"It was given the shape {points.shape}."
            )
        with _thread_pools().limit(limits=1):  # As on a worker, since the threads can change the last bits.
            try:
                scores = self._scores(np.atleast_2d(points))
            except DifferenceError as difference:
                warnings.warn(f"{difference} Python now takes its place. Do not rely on earlier values.", stacklevel=2)
                self._plan = with_stand_ins(self._plan, "none")
                self._inputs = None
                scores = self._scores(np.atleast_2d(points))
        means = scores.mean(axis=1)
        return means if points.ndim == 2 else float(means[0])

    def _scores(self, points: Array) -> Array:
        """Return the scores (points, repeats). They are NaN at a point whose settings are not valid."""
        (variant,) = self._plan.variants
        settings = np.tile(variant.settings.values, (len(points), 1))
        is_valid = np.ones(len(points), bool)
        for slot, values in zip(self._slots, points.T, strict=True):
            settings[:, slot.places] = values[:, None]
            is_valid &= slot.valid.holds(values)
        is_valid[is_valid] = [not fault for fault in variant.system.noise_faults(settings[is_valid])]
        valid = np.flatnonzero(is_valid)
        scores = np.full((len(points), self._plan.repeats_per_point), np.nan)
        for repeat in range(self._plan.repeats_per_point):
            for first in range(0, len(valid), _POINTS_AT_ONCE):
                rows = valid[first : first + _POINTS_AT_ONCE]
                scores[rows, repeat] = self._run(settings, BatchOrder(rows, rows, repeat, 0, 0, None))
        return scores

    def _run(self, settings: Array, order: BatchOrder) -> Array:
        self._inputs = self._inputs or _inputs_of(self._plan)
        wants_outputs = self._output not in self._inputs.system.plain_scores
        (advance,), seconds = run_filters(self._inputs, settings, [order], wants_outputs, math.inf, self._cycle_seconds)
        self._cycle_seconds = seconds / (len(order.keys) * len(advance.cycles))
        for reason in advance.values["reason"][advance.values["status"] == Status.FAILED][:1]:
            warnings.warn(f"A run failed, and its score is NaN. {reason_of(reason)}", stacklevel=4)
        return advance.values[self._output].reshape(len(order.keys), -1)[:, self._element]


def _single_numbers(system: System) -> dict[str, tuple[str, int]]:
    """Map the name of each plain score and each element to its output, and to its place in that output."""
    scores = [each for each in system.scores if system.has_truth or each.needs != "truth"]
    numbers = {}
    for output in (*(output for each in scores for output in each.outputs), *system.filter.outputs):
        if not output.dimensions:
            numbers[output.name] = (output.name, 0)
        elif has_elements(output):
            (dimension,) = output.dimensions
            if dimension == "lead":  # Without a label, it is the longest.
                numbers[output.name] = (output.name, -1)
            for place, label in enumerate(system.labels[dimension]):
                numbers[element_name(output.name, label)] = (output.name, place)
    return numbers


def as_sweep(experiment: Experiment, paths: Sequence[str]) -> Experiment:
    """Take out an experiment's estimate, and sweep each of the paths that it does not sweep over a single value."""
    if isinstance(paths, str) or not paths or len(set(paths)) < len(paths):
        raise InputError('objective takes a list of different paths, such as ["noise.sigma"].')
    document = experiment.to_dict()
    priors = lookup(document, "estimate.prior") or {}
    named = {*paths, *(split_index(path)[0] for path in paths)}
    for path in priors:
        if path not in named and split_index(path)[0] not in paths:
            raise InputError(
                f"The experiment estimates {path}, which is not among the objective's paths. Add it, or give it a "
                'value and leave out the estimate with settings={"estimate": None}. To keep the likelihood of a '
                'posterior, then write its noise.sampling, which is usually "exact".',
                key=f"estimate.prior.{path}",
            )
    changes: Document = {"estimate": None}
    for path in paths:
        if "sample" not in document and lookup(document, f"grid.{path}") is None:
            from_prior: Any = central_value(priors[path]) if path in priors else None
            candidates = (from_prior, lookup(document, path), _PLAIN_VALUE)
            value = next(value for value in candidates if type(value) in (int, float))
            changes[f"grid.{path}"] = [float(value)]
    if priors and {"name", "size"} <= complete_model(document["model"]).keys():  # A posterior's sampling is kept.
        changes["noise.sampling"] = lookup(with_sampling(static_defaults(document), paths, EDITION), "noise.sampling")
    return experiment.with_settings(changes)


def _require_paths_alone(plan: Plan, paths: Sequence[str]) -> None:
    swept = [axis.path for axis in plan.axes]
    for path in (*paths, *swept):
        if path not in paths:
            raise InputError(
                f"The experiment sweeps {path}, which is not among the objective's paths. Add it, or take it out of "
                "the sweep.",
                key=path,
            )
        if path not in plan.design.continuous_paths:
            raise InputError(f"An objective takes continuous settings, and {path} is none in this sweep.", key=path)


def _inputs_of(plan: Plan) -> RunInputs:
    """Compare compiled code with Python, and make each repeat's data."""
    (variant,) = plan.variants
    rehearse(rehearsals_of(plan))
    if variant.nature is None:
        assert plan.inputs.measurements is not None
        return measured_inputs(variant.system, range(plan.repeats_per_point), plan.inputs.measurements)
    repeats = range(plan.repeats_per_point)
    try:
        truths = [Truth(run_nature(variant.nature, repeat)) for repeat in ([0] if variant.nature.shared else repeats)]
        return twin_inputs(variant.system, variant.nature, repeats, *islice(cycle(truths), plan.repeats_per_point))
    except NatureError as error:
        raise InputError(str(error)) from None


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
