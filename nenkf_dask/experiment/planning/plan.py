"""An experiment, checked in full and laid out as the points of its grid and its sample.

A plan is made in five stages, each with a folder: document, sweep, data, systems, and the checks here.

Swept settings are of two kinds. Continuous ones only change a settings vector, so any number of their values is checked
and run as arrays. Each combination of the others, such as ``filter.members``, is a *variant* with a system of its own.
"""

import copy
from dataclasses import replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.reading import read_inputs
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.defaults import static_defaults, truth_tables
from nenkf_dask.experiment.document.faults import explained, fault_in
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.document.score_names import ranking_score
from nenkf_dask.experiment.document.written import read_document
from nenkf_dask.experiment.planning import sizes
from nenkf_dask.experiment.sweep.adaptive import AdaptiveSample, ProposedDesign, is_adaptive, new_repeats_of
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.sweep import read_sweep
from nenkf_dask.experiment.systems.assembly import count_outputs
from nenkf_dask.experiment.systems.model_tables import fault_finder, noise_fault
from nenkf_dask.experiment.systems.variants import Variant, build_variants
from nenkf_dask.models.interface import BoundModel

_NUMBERS_AT_ONCE = 2**22  # when settings vectors are checked


class Plan:
    """A plan holds the runs of an experiment. ``design`` numbers the points, and a run is a point and a repeat.

    A ``search``, which is its estimate and steps, runs only some points. Those outside a setting's range are then
    marked in ``valid`` instead of being refused. So are the points of a Sobol sample whose noise does not exist.
    """

    def __init__(self, document: Document, inputs: Inputs, text: str = "", *, search: Document | None = None) -> None:
        for code in inputs.code.values():  # The client of a service may have another Python.
            code.require_this_python()
        written = read_document(document, inputs.code, inputs.edition)
        sweep = read_sweep(written, inputs.folder, inputs.edition, inputs.sample)
        inputs = read_inputs(written, sweep, inputs, count_outputs)
        built = build_variants(sweep, inputs)

        self.text = text
        self.search = search
        self.written = written.document
        self.adaptive = AdaptiveSample.of(self.written, inputs.edition) if is_adaptive(self.written) else None
        self.repeats_per_point: int = self.written["repeats"]
        self.repeats = self.repeats_per_point + new_repeats_of(self.written)  # in the store
        self.axes = sweep.axes
        self.design = sweep.design
        self.shape = sweep.design.shape
        self.points = sweep.design.points
        self.inputs = replace(inputs, outputs=built.outputs)
        self.variants = built.variants
        self.sweep = sweep
        self._common_values = built.common_values

        self.valid = self._check_points()
        if not (self.valid.any() or self.search):
            raise fault_in("sample.range", "at no point do the noise's settings make a covariance. Move the ranges.")
        if self.adaptive:  # Its points are not known yet.
            self.valid[:] = True
        self._check_sizes()
        self._check_timeout()
        self.ranking_score = self._checked_score()  # the variable or the element that the score means

    def with_proposed(self, values: Array) -> "Plan":
        """Return an adaptive sample's plan with these ``values`` (points, paths), and its stand-ins in place of NaN."""
        assert self.adaptive is not None
        stand_ins = {axis.path: np.resize(axis.values, self.points) for axis in self.axes if axis.is_sampled}
        columns = {}
        for (path, span), own in zip(self.adaptive.spans.items(), values.T, strict=True):
            filled = np.where(np.isnan(own), stand_ins[path], own)
            columns[path] = filled.astype(int if span.is_whole else float).tolist()
        plan = copy.copy(self)
        plan.design = ProposedDesign(self.sweep.design, columns)
        plan.variants = build_variants(replace(self.sweep, design=plan.design), self.inputs).variants
        plan.valid = plan._check_points()
        return plan

    @property
    def grid(self) -> list[Axis]:
        """These are the axes of the experiment's ``[grid]``."""
        return [axis for axis in self.sweep.axes if not axis.is_sampled]

    @property
    def skipped(self) -> Array:
        """This mask (points, repeats) holds the runs that a new store does not wait for.

        An adaptive sample runs its new repeats only at its best point. Its last stands in, until that is known.
        """
        skipped = np.repeat(~self.valid[:, None], self.repeats, axis=1)
        if self.adaptive:
            skipped.reshape(-1, self.adaptive.points, self.repeats)[:, :-1, self.repeats_per_point :] = True
        return skipped

    @property
    def resolved(self) -> Document:
        """Return the experiment as written, with every default that is the same at all points."""
        unwritten = {path: value for path, value in self._common_values.items() if lookup(self.written, path) is None}
        resolved = static_defaults(changed(self.written, unwritten))
        if self.inputs.edition < 3 or not any(self._has_another_truth(resolved, variant) for variant in self.variants):
            return resolved
        # The defaults of the swept models are not those of the written one, which the truth would take them for.
        of_filters = {path: value for path, value in unwritten.items() if not path.startswith(("model.", "noise."))}
        return static_defaults(changed(self.written, of_filters))

    def _has_another_truth(self, resolved: Document, variant: Variant) -> bool:
        chosen = self.design.choices_at(variant.first_point)
        if variant.nature is None or chosen.keys().isdisjoint(("model.name", "noise.structure")):
            return False
        truth = changed(self.written, chosen).get("truth", {})
        return truth_tables(resolved, truth) != truth_tables(self.written, truth)

    @property
    def score(self) -> str:
        """This ranks the points. It is the one that is written, or else the usual one for the data."""
        if "score" in self.written:
            return self.written["score"]
        if not self.inputs.measurements:
            return "rmse"
        methods = {variant.system.strategy and variant.system.strategy.method_name for variant in self.variants}
        return "log_evidence" if methods == {"posterior"} else "log_likelihood"

    @property
    def parameters(self) -> tuple[str, ...]:
        unknowns = self.variants[0].system.unknowns
        return unknowns.parameters if unknowns else ()

    @property
    def models(self) -> list[BoundModel]:
        """These are the models of all the filters and all the truths."""
        return [owner.model for variant in self.variants for owner in (variant.system, variant.nature) if owner]

    @property
    def runs_users_code(self) -> bool:
        return bool(self.inputs.code) or any(variant.system.model.program for variant in self.variants)

    @property
    def runs(self) -> int:
        """This leaves out the few new repeats of an adaptive sample."""
        return self.points * self.repeats_per_point

    @property
    def disk_bytes(self) -> int:
        return self.runs * max(sizes.stored_bytes(variant.system) for variant in self.variants)

    def true_values(self) -> dict[str, float]:
        """Return the nature run's value of each swept or estimated path, where that is the same at all points."""
        found = {}
        for path in (*self.parameters, *self.design.continuous_paths):
            value, *others = {variant.true_value(path) for variant in self.variants}
            if value is not None and not others:
                found[path] = value
        return found

    def points_of(self, variant: Variant) -> Array:
        return self.design.points_of(variant.first_point)

    def settings_at(self, variant: Variant, points: Array) -> Array:
        """Return the settings vectors of some of a variant's points, as rows."""
        vectors = np.tile(variant.settings.values, (len(points), 1))
        for axis, values in self.design.continuous_values(points):
            slot = variant.settings.slot_of(axis.path, axis.table)
            vectors[:, slot.places] = values[:, None]
        return vectors

    def _check_points(self) -> Array:
        """Check the values of the continuous axes, alone and together. Returns which points are valid."""
        valid = np.ones(self.points, bool)
        for variant in self.variants:
            points = self.points_of(variant)
            for axis, values in self.design.continuous_values(points):
                interval = variant.settings.slot_of(axis.path, axis.table).valid
                if not self.search:
                    with explained(key=f"{axis.table}.{axis.path}"):
                        interval.require(f"Every value of {axis.table}.{axis.path}", values)
                valid[points] &= interval.holds(values)
            pieces = 1 + len(points) * len(variant.settings.values) // _NUMBERS_AT_ONCE
            for some_points in np.array_split(points, pieces):
                valid[some_points] &= self._check_noise(variant, some_points)
        return valid

    def _check_noise(self, variant: Variant, points: Array) -> Array:
        noise = variant.system.noise
        if noise is None or fault_finder(noise) is None:
            return np.ones(len(points), bool)
        values = self.settings_at(variant, points)[:, noise.function.places]
        distinct, row_of_point = np.unique(values, axis=0, return_inverse=True)
        faults = [noise_fault(noise, row) for row in distinct]
        is_drawn = lookup(self.written, "sample.range") is not None  # Then the user cannot choose the points.
        if any(faults) and not (self.search or is_drawn):
            raise InputError(next(filter(None, faults)))
        return np.array([not fault for fault in faults])[row_of_point.ravel()]

    def _checked_score(self) -> str:
        systems = [variant.system for variant in self.variants]
        stored = [name for name in systems[0].score_outputs if all(name in each.score_outputs for each in systems)]
        return ranking_score(self.score, stored, systems[0].labels, systems[0].has_truth)

    def _check_timeout(self) -> None:
        models = self.models
        if lookup(self.written, "resources.timeout") and not any(model.function.user_code for model in models):
            fix = "A program has model.timeout." if any(model.program for model in models) else "Leave it out."
            raise fault_in("resources.timeout", f"it applies to a model in Python, and there is none. {fix}")

    def _check_sizes(self) -> None:
        systems = [variant.system for variant in self.variants]
        if len({(system.model.size, system.unknowns and system.unknowns.parameters) for system in systems}) > 1:
            raise InputError("The grid changes the model's size or the estimated parameters. Split the experiment.")
        memory = max(map(sizes.run_bytes, systems))
        if memory > limits.RUN_BYTES:
            or_else = ", or set estimate.diagonal = true" if systems[0].estimator else ""
            if systems[0].strategy:
                or_else = ", or estimate.draws"
            if any(system.static for system in systems):
                or_else = f", or filter.static_states{or_else}"
            raise InputError(
                f"One run needs {limits.in_bytes(memory)} of memory, over the limit of "
                f"{limits.in_bytes(limits.RUN_BYTES)}. Lower cycles, filter.members or model.size{or_else}."
            )
        if self.disk_bytes > limits.STORE_BYTES:
            raise InputError(
                f"The store would take {limits.in_bytes(self.disk_bytes)}, over the limit of "
                f"{limits.in_bytes(limits.STORE_BYTES)}. Turn off output.trajectory, or make the grid smaller."
            )
