"""The record that the fourth stage hands on: a system, a settings vector and a nature run for each variant."""

from dataclasses import dataclass, replace

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.number_files import with_numbers
from nenkf_dask.experiment.document.defaults import (
    DEFAULT_DISTRIBUTION,
    complete,
    distribution_name,
    lists_by_field,
    require_basics,
)
from nenkf_dask.experiment.document.faults import fault_in
from nenkf_dask.experiment.document.paths import Document, changed, leaves, lookup, split_index
from nenkf_dask.experiment.document.prior_keys import naming_central_values
from nenkf_dask.experiment.document.sampling import with_sampling
from nenkf_dask.experiment.sweep.adaptive import is_adaptive
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.sweep import Sweep, errors_at
from nenkf_dask.experiment.sweep.varied_paths import is_parameter
from nenkf_dask.experiment.systems.assembly import build_system, count_outputs
from nenkf_dask.experiment.systems.distribution import require_keys_taken, require_suitable_filter
from nenkf_dask.experiment.systems.inner_filter import parameters_of, require_takers
from nenkf_dask.experiment.systems.nature import Nature, build_nature
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.system import System


@dataclass(frozen=True)
class Variant:
    """A variant is one combination of the swept settings that are not continuous."""

    system: System
    settings: Settings
    nature: Nature | None  # None with a user's observations
    first_point: int
    proposed: tuple[Axis, ...] = ()  # the paths of an adaptive sample, whose values are stored with each run

    def true_value(self, path: str) -> float | None:
        """Return the nature run's value of a continuous setting, if it has a single one."""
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


@dataclass(frozen=True)
class BuiltSweep:
    variants: list[Variant]
    common_values: Document  # by path, the settings and defaults that are the same in all the variants
    outputs: dict[str, int]  # of each user's operator that was tried, by its identity


def build_variants(sweep: Sweep, inputs: Inputs) -> BuiltSweep:
    varied = _varied_names(sweep)
    keys = [name.removeprefix("filter.") for name in varied if name.startswith("filter.") and is_parameter(name)]
    methods = [str(method) for method in sweep.choices_of("filter.method")]
    require_takers([*parameters_of(sweep.written["filter"]), *keys], methods, inputs)
    distributions = [name or DEFAULT_DISTRIBUTION for name in sweep.choices_of("observations.distribution")]
    of_truth = [] if inputs.measurements else [distribution_name(sweep.written)]
    require_keys_taken(sweep.written, [*distributions, *of_truth], varied)

    variants: list[Variant] = []
    common: Document = {}
    outputs = dict(inputs.outputs)
    driving = list(dict.fromkeys(inputs.series.names)) if inputs.series else []
    proposed = tuple(axis for axis in sweep.axes if axis.is_sampled and is_adaptive(sweep.written))
    for point in sweep.design.first_points():
        chosen = sweep.design.choices_at(point)
        with errors_at(chosen):
            document, stand_ins = complete_document(sweep, point, inputs)
            with naming_central_values(document, [path for path in stand_ins if not is_parameter(path)]):
                variant = build_variant(sweep.written, document, point, inputs, outputs)
        varying = {*chosen, *stand_ins, *(f"model.{name}" for name in driving)}
        values = {path: value for path, value in leaves(document) if path not in varying}
        common = {path: value for path, value in values.items() if not variants or common.get(path) == value}
        variants.append(replace(variant, proposed=proposed))
    _require_inputs_taken(driving, sweep.written, varied, variants)
    return BuiltSweep(variants, common, outputs)


def _varied_names(sweep: Sweep) -> list[str]:
    """Return the settings that are swept or estimated, whole or in an element."""
    paths = [*(axis.path for axis in sweep.axes), *(lookup(sweep.written, "estimate.prior") or {})]
    return [split_index(path)[0] for path in paths]


def complete_document(sweep: Sweep, point: int, inputs: Inputs) -> tuple[Document, Document]:
    """Return a point's document with all its defaults, and the stand-ins that it has for continuous settings."""
    document = sweep.document_at(point)
    stand_ins = sweep.stand_ins(document)
    document = complete(changed(document, stand_ins), len(inputs.record.times) if inputs.record else None)
    require_basics(document["model"], "model")
    continuous = [*sweep.design.continuous_paths, *(lookup(sweep.written, "estimate.prior") or {})]
    require_suitable_filter(document, continuous)
    return with_sampling(document, _varied_names(sweep), inputs.edition), stand_ins


def build_variant(
    written: Document, document: Document, point: int, inputs: Inputs, outputs: dict[str, int]
) -> Variant:
    size = document["model"]["size"]
    by_field = lists_by_field(document) if inputs.edition >= 3 else {}
    settings = Settings(written_lengths={path: len(values) for path, values in by_field.items()})
    document = with_numbers(document, inputs, size)
    system = build_system(document, inputs, settings, count_outputs(document, inputs, outputs))
    if inputs.record:
        inputs.record.steps(system.model.dt)  # It refuses times between the steps of this variant.
    nature = build_nature(with_numbers(written, inputs, size), document, system, inputs) if system.has_truth else None
    return Variant(system, settings, nature, point)


def _require_inputs_taken(names: list[str], written: Document, varied: list[str], variants: list[Variant]) -> None:
    owners = [owner.settings for variant in variants for owner in (variant, variant.nature) if owner]
    for name in names:
        path = f"model.{name}"
        if path in varied or any(lookup(written, each) is not None for each in (path, f"truth.{path}")):
            raise InputError(
                f"{name!r} is both one of inputs.columns and the parameter {path}. Keep one of them.", key=path
            )
        if not any(path in settings.slots for settings in owners):
            raise fault_in("inputs.columns", f"neither the model nor the operator has an argument {name!r}. Add it.")
