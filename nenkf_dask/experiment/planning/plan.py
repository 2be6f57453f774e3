"""An experiment, checked in full and laid out as the points of its grid and its sample.

Swept settings are of two kinds. Continuous ones only change a settings vector, so any number of their values is checked
and run as arrays. Each combination of the others, such as ``filter.members``, is a *variant* with a system of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import ROLES, Inputs, require_basics
from nenkf_dask.experiment.data.joining import require_one_order
from nenkf_dask.experiment.data.number_files import with_numbers_from_files
from nenkf_dask.experiment.data.reading import keep_observations, read_declared_files, read_series
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.catalogue import NOISES
from nenkf_dask.experiment.document.defaults import (
    complete,
    complete_model,
    lists_by_field,
    static_defaults,
    truth_tables,
    with_checks_of_fit,
)
from nenkf_dask.experiment.document.paths import (
    DATA_PATHS,
    SERIES_PATHS,
    Document,
    changed,
    leaves,
    lookup,
    split_index,
)
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.experiment.planning import sizes
from nenkf_dask.experiment.sweep.axis import is_number
from nenkf_dask.experiment.sweep.design import Design
from nenkf_dask.experiment.sweep.grid import read_grid
from nenkf_dask.experiment.sweep.sample import read_sample
from nenkf_dask.experiment.sweep.varied_paths import is_continuous, is_parameter, require_known_paths
from nenkf_dask.experiment.systems.assembly import build_system, count_outputs
from nenkf_dask.experiment.systems.inner_filter import parameters_of, require_takers
from nenkf_dask.experiment.systems.model_tables import noise_fault
from nenkf_dask.experiment.systems.nature import Nature, build_nature
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.system import System

_NUMBERS_AT_ONCE = 2**22  # when settings vectors are checked


@dataclass(frozen=True)
class Variant:
    """One combination of the swept settings that are not continuous."""

    system: System
    settings: Settings
    nature: Nature | None  # None with a user's observations
    first_point: int

    def true_value(self, path: str) -> float | None:
        """The nature run's value of a continuous setting, if it has a single one."""
        name, index = split_index(path)
        nature = self.nature
        if nature is None:
            return None
        if name.startswith("model.") and nature.model.function.identity != self.system.model.function.identity:
            return None
        if name == "filter.observation_std":
            values = self.system.network.errors.std
        elif name == "initial.mean" and nature.spinup_steps == 0:
            values = nature.start.mean
        elif name in nature.settings.slots:
            values = nature.settings.values[nature.settings.slots[name].places]
        else:
            return None
        if index is not None and len(values) > 1:
            element = self.settings.slot_of(path, "estimate.prior")
            values = values[element.start - self.settings.slots[name].start :][: element.count]
        return float(values[0]) if len(set(values)) == 1 else None


class Plan:
    """The runs of an experiment. ``design`` numbers the points, and a run is a point and a repeat.

    A ``search``, which is its estimate and steps, runs only some points. Those outside a setting's range are then
    marked in ``valid`` instead of being refused. So are the points of a Sobol sample whose noise does not exist.
    """

    def __init__(self, document: Document, inputs: Inputs, text: str = "", *, search: Document | None = None) -> None:
        self.inputs = inputs
        self.text = text
        self.search = search
        if inputs.folder:
            inputs.files = read_declared_files(document, inputs.folder)
        self.written = static_defaults(with_checks_of_fit(_with_functions_named(document, inputs)))
        self.repeats: int = self.written["repeats"]
        self.axes = read_grid(self.written, inputs.edition)
        sampled, doubts = read_sample(self.written, inputs.folder, inputs.edition, inputs.sample)
        self.axes += sampled
        inputs.sample = {axis.path: axis.values for axis in sampled} or inputs.sample
        inputs.doubts += doubts
        self._check_paths()
        self.design = Design(self.axes, [is_continuous(self.written, axis) for axis in self.axes])
        self.shape = self.design.shape
        self.points = self.design.points
        limits.require_runs(self.points, self.repeats)
        self._read_series()
        self._common_values: Document | None = None  # by path: what is the same in all the variants so far
        self.variants = [self._build_variant(point) for point in self.design.first_points()]
        inputs.doubts += require_one_order(inputs.dimensions)
        self._check_inputs()
        self.valid = self._check_points()
        self._check_sizes()

    @property
    def resolved(self) -> Document:
        """The experiment as written, with every default that is the same at all points."""
        common = self._common_values or {}
        unwritten = {path: value for path, value in common.items() if lookup(self.written, path) is None}
        resolved = static_defaults(changed(self.written, unwritten))
        if self.inputs.edition < 3 or not any(self._has_another_truth(resolved, variant) for variant in self.variants):
            return resolved
        # The defaults of the swept models are not those of the written one, which the truth would take them for.
        of_filters = {path: value for path, value in unwritten.items() if not path.startswith(("model.", "noise."))}
        return static_defaults(changed(self.written, of_filters))

    def _has_another_truth(self, resolved: Document, variant: Variant) -> bool:
        """Whether the defaults in ``resolved`` would change a variant's nature run."""
        chosen = self.design.choices_at(variant.first_point)
        if variant.nature is None or chosen.keys().isdisjoint(("model.name", "noise.structure")):
            return False
        truth = changed(self.written, chosen).get("truth", {})
        return truth_tables(resolved, truth) != truth_tables(self.written, truth)

    @property
    def score(self) -> str:
        """The score that ranks points."""
        if not self.inputs.measurements:
            return "rmse"
        return "log_evidence" if all(variant.system.sampler for variant in self.variants) else "log_likelihood"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The estimated paths."""
        unknowns = self.variants[0].system.unknowns
        return unknowns.parameters if unknowns else ()

    @property
    def runs_users_code(self) -> bool:
        """Whether it has a function or a program of the user's."""
        return bool(self.inputs.code) or any(variant.system.model.program for variant in self.variants)

    @property
    def disk_bytes(self) -> int:
        """The size of the finished store before compression."""
        return self.points * self.repeats * max(sizes.stored_bytes(variant.system) for variant in self.variants)

    def true_values(self) -> dict[str, float]:
        """The nature run's value of each swept or estimated path, where it has one that is the same at all points."""
        found = {}
        for path in (*self.parameters, *self.design.continuous_paths):
            value, *others = {variant.true_value(path) for variant in self.variants}
            if value is not None and not others:
                found[path] = value
        return found

    def points_of(self, variant: Variant) -> Array:
        """The numbers of a variant's points."""
        return self.design.points_of(variant.first_point)

    def settings_at(self, variant: Variant, points: Array) -> Array:
        """The settings vectors of some of a variant's points, as rows."""
        vectors = np.tile(variant.settings.values, (len(points), 1))
        for axis, values in self.design.continuous_values(points):
            slot = variant.settings.slot_of(axis.path, axis.table)
            vectors[:, slot.places] = values[:, None]
        return vectors

    @property
    def _priors(self) -> Document:
        return lookup(self.written, "estimate.prior") or {}

    def _check_paths(self) -> None:
        swept = [axis.path for axis in self.axes]
        estimated = list(self._priors)
        require_known_paths(self.written, self.axes, estimated)
        varied = [split_index(path)[0] for path in (*swept, *estimated) if is_parameter(path)]
        keys = [name.removeprefix("filter.") for name in varied if name.startswith("filter.")]
        methods = [str(method) for method in values_of(self.written, "filter.method")]
        require_takers([*parameters_of(self.written["filter"]), *keys], methods, self.inputs)

    def _read_series(self) -> None:
        """Read the observations and the inputs, unless they came from a store."""
        inputs = self.inputs
        if "inputs" in self.written and lookup(self.written, "inputs.file") is None:
            raise InputError("inputs.file is missing. Add it to the experiment.")
        sources = {path: lookup(self.written, path) for path in DATA_PATHS}
        if inputs.folder and any(sources[path] is not None for path in SERIES_PATHS):
            document = self._document_at(0)
            table = read_series(document, inputs)
            if table:
                document = changed(document, self._stand_ins(document))
                document["model"] = complete_model(document["model"])
                document = with_numbers_from_files(document, inputs, document["model"]["size"])
                keep_observations(
                    table, document, count_outputs(document, inputs), inputs, self._with_files_of_first_point()
                )
        from_python = [path for path, source in sources.items() if not isinstance(source, str | None)]
        self.written = changed(self.written, dict.fromkeys(from_python, "<python>"))

    def _with_files_of_first_point(self) -> Document:
        """The whole experiment, with the first point's values of the settings that are not continuous."""
        return changed(self.written, self.design.choices_at(0))

    def _document_at(self, point: int) -> Document:
        """The experiment with a point's values of the settings that are not continuous, and without its sweep."""
        return static_defaults(changed(self.written, {"grid": None, "sample": None, **self.design.choices_at(point)}))

    @property
    def _input_paths(self) -> list[str]:
        """The paths that the inputs would have as parameters."""
        return [f"model.{name}" for name in dict.fromkeys(self.inputs.series.names)] if self.inputs.series else []

    def _check_inputs(self) -> None:
        """Refuse an input that nothing takes, or that is a parameter too."""
        varied = {split_index(path)[0] for path in (*self.parameters, *(axis.path for axis in self.axes))}
        owners = [owner.settings for variant in self.variants for owner in (variant, variant.nature) if owner]
        for path in self._input_paths:
            name = path.removeprefix("model.")
            if path in varied or any(lookup(self.written, each) is not None for each in (path, f"truth.{path}")):
                raise InputError(f"{name!r} is both one of inputs.columns and the parameter {path}. Keep one of them.")
            if not any(path in settings.slots for settings in owners):
                raise InputError(
                    f"inputs.columns: neither the model nor the operator has an argument {name!r}. Add it."
                )

    def _build_variant(self, first_point: int) -> Variant:
        chosen = self.design.choices_at(first_point)
        inputs = self.inputs
        nature = None
        try:
            document = self._document_at(first_point)
            stand_ins = self._stand_ins(document)
            document = complete(changed(document, stand_ins), len(inputs.record.times) if inputs.record else None)
            require_basics(document["model"], inputs, "model")
            with_numbers = with_numbers_from_files(document, inputs, document["model"]["size"])
            by_field = lists_by_field(document) if inputs.edition >= 3 else {}
            settings = Settings(written_lengths={path: len(values) for path, values in by_field.items()})
            system = build_system(with_numbers, inputs, settings)
            if inputs.record:
                inputs.record.steps(system.model.dt)  # It refuses times between the steps of this variant.
            if system.has_truth:
                written = with_numbers_from_files(self.written, inputs, system.model.size)
                nature = build_nature(written, with_numbers, system, inputs)
        except InputError as error:
            if not chosen:
                raise
            point = ", ".join(f"{path} = {value!r}" for path, value in chosen.items())
            raise InputError(f"At the grid point {point}: {error}") from None
        varying = {*chosen, *stand_ins, *self._input_paths}
        self._note_values({path: value for path, value in leaves(document) if path not in varying})
        return Variant(system, settings, nature, first_point)

    def _note_values(self, values: dict[str, Any]) -> None:
        common = values if self._common_values is None else self._common_values
        self._common_values = {path: value for path, value in values.items() if common.get(path) == value}

    def _stand_ins(self, document: Document) -> dict[str, Any]:
        """A value for each swept or estimated continuous path, so that it needs none of its own."""
        candidates = self.design.middle_values()
        candidates |= {path: prior["mean"] for path, prior in (lookup(document, "estimate.prior") or {}).items()}
        stand_ins = {}
        for path, value in candidates.items():
            _, index = split_index(path)
            written = lookup(document, path)
            # A written value stays, and is checked. A parameter's gives way, since a whole number would stay whole.
            if index is None and (written is None or (is_parameter(path) and is_number(written))):
                stand_ins[path] = value
        return stand_ins

    def _check_points(self) -> Array:
        """Check the values of the continuous axes, alone and together. Returns which points are valid."""
        valid = np.ones(self.points, bool)
        for variant in self.variants:
            points = self.points_of(variant)
            for axis, values in self.design.continuous_values(points):
                interval = variant.settings.slot_of(axis.path, axis.table).valid
                if not self.search:
                    interval.require(f"Every value of {axis.table}.{axis.path}", values)
                valid[points] &= interval.holds(values)
            pieces = 1 + len(points) * len(variant.settings.values) // _NUMBERS_AT_ONCE
            for some_points in np.array_split(points, pieces):
                valid[some_points] &= self._check_noise(variant, some_points)
        if not (valid.any() or self.search):
            raise InputError("sample.range: at no point do the noise's settings make a covariance. Move the ranges.")
        return valid

    def _check_noise(self, variant: Variant, points: Array) -> Array:
        """Which of the points have noise settings that fit together."""
        noise = variant.system.noise
        if noise is None or NOISES[noise.structure].fault is None:
            return np.ones(len(points), bool)
        values = self.settings_at(variant, points)[:, noise.function.places]
        distinct, row_of_point = np.unique(values, axis=0, return_inverse=True)
        faults = [noise_fault(noise, row) for row in distinct]
        is_drawn = lookup(self.written, "sample.range") is not None  # Then the user cannot choose the points.
        if any(faults) and not (self.search or is_drawn):
            raise InputError(next(filter(None, faults)))
        return np.array([not fault for fault in faults])[row_of_point.ravel()]

    def _check_sizes(self) -> None:
        systems = [variant.system for variant in self.variants]
        if len({(system.model.size, system.unknowns and system.unknowns.parameters) for system in systems}) > 1:
            raise InputError("The grid changes the model's size or the estimated parameters. Split the experiment.")
        memory = max(map(sizes.run_bytes, systems))
        if memory > limits.RUN_BYTES:
            or_else = ", or set estimate.diagonal = true" if systems[0].estimator else ""
            if systems[0].sampler:
                or_else = ", and above all estimate.draws or estimate.max_runs"
            raise InputError(
                f"One run needs {limits.in_bytes(memory)} of memory, over the limit of "
                f"{limits.in_bytes(limits.RUN_BYTES)}. Lower cycles, filter.members or model.size{or_else}."
            )
        if self.disk_bytes > limits.STORE_BYTES:
            raise InputError(
                f"The store would take {limits.in_bytes(self.disk_bytes)}, over the limit of "
                f"{limits.in_bytes(limits.STORE_BYTES)}. Turn off output.trajectory, or make the grid smaller."
            )


def _with_functions_named(document: Document, inputs: Inputs) -> Document:
    """The document with a name in place of each function that was given from Python, also in the grid."""
    for path, role in ROLES.items():
        written = lookup(document, path)
        if callable(written):
            document = changed(document, {path: inputs.name_function(written, role, path)})
        swept = lookup(document, f"grid.{path}")
        if isinstance(swept, list):
            names = [inputs.name_function(value, role, path) if callable(value) else value for value in swept]
            document = changed(document, {f"grid.{path}": names})
    return document
