"""Copy finished runs from the store of an experiment that differs only in its points and repeats.

The old runs are found by their coordinates, so xarray may have sorted, selected or transposed them.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.estimators.interface import FAILED_FILTERS
from nenkf_dask.experiment.document.defaults import complete
from nenkf_dask.experiment.document.paths import changed, lookup, overlap
from nenkf_dask.experiment.document.sampling import with_sampling
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.sweep.adaptive import is_adaptive
from nenkf_dask.experiment.sweep.axis import POINT, Axis, is_number
from nenkf_dask.failures import with_log
from nenkf_dask.store import layout
from nenkf_dask.store.checkpoints import FALLBACK, MARK, Checkpoints
from nenkf_dask.store.checksums import mark_of
from nenkf_dask.store.comparison import (
    Defaults,
    Setup,
    default_arguments,
    differences,
    require_one_meaning,
    require_same_rules,
)
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.damage import lost_runs
from nenkf_dask.store.logs import Logs
from nenkf_dask.store.metadata import edition_in
from nenkf_dask.store.provenance import SAMPLE_PATHS, SAMPLE_POINTS
from nenkf_dask.store.reading import require_fixed_arrays
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import FINISHED, FORMAT_VERSION, WORK, Status
from nenkf_dask.store.stored_plans import stored_plan
from nenkf_dask.store.writer import Writer

_BATCH_BYTES = 2**26  # of the values that are copied before they are written
_NEW_IN_FORMAT_3 = ("peak", "best_draw", "log_evidence_error", "ensemble_shift", FAILED_FILTERS)


@dataclass(frozen=True)
class _Labels:
    """These are the values of one swept path, of the sample's points or of the repeats, in one of the two stores."""

    values: Sequence[Any]
    stride: int  # how far apart the numbers of two runs are that have neighbouring values


def _key(value: Any) -> Any:
    """Return a value in a form that can be looked up. The numbers 2 and 2.0 are the same, but 1 and true are not."""
    return value if is_number(value) or isinstance(value, tuple) else json.dumps(value)


def _strides(dimensions: Sequence[str], shape: Sequence[int]) -> dict[str, int]:
    return {name: math.prod(shape[axis + 1 :]) for axis, name in enumerate(dimensions)}


def _new_labels(plan: Plan, setup: Setup) -> dict[str, _Labels]:
    """Return the labels of a plan's runs, by path."""
    strides = _strides((*plan.design.dimensions, "repeat"), (*plan.shape, plan.repeats))
    labels = {"repeat": _Labels(range(plan.repeats_per_point), strides["repeat"])}
    for axis in setup.grid:
        labels[axis.path] = _Labels([setup.digests.content(value) for value in axis.values], strides[axis.name])
    if plan.adaptive:  # Its points are known by their numbers, and their values are copied with the runs.
        labels[SAMPLE_POINTS] = _Labels(range(plan.adaptive.points), strides[POINT])
    elif sampled := sorted((axis for axis in plan.axes if axis.is_sampled), key=lambda axis: axis.path):
        labels[SAMPLE_POINTS] = _Labels(list(zip(*(axis.values for axis in sampled), strict=True)), strides[POINT])
    return labels


def _old_labels(store: Contents, setup: Setup) -> dict[str, _Labels]:
    """Return the labels of a store's runs, by path. A dimension that was selected down to one value has no stride."""
    strides = _strides(store.dimensions("status"), store.array("status").shape)
    labels = {"repeat": _Labels(_coordinate(store, "repeat"), strides["repeat"])}
    for axis in setup.grid:
        value_of = dict(zip(axis.labels, axis.values, strict=True))
        found = _coordinate(store, axis.name)
        if not value_of.keys() >= set(found):
            raise InputError(f"--reuse: {axis.name} in {store.path} has values that its experiment did not sweep.")
        values = [setup.digests.content(value_of[label]) for label in found]
        labels[axis.path] = _Labels(values, strides.get(axis.name, 0))
    if is_adaptive(setup.document):
        labels[SAMPLE_POINTS] = _Labels(_coordinate(store, POINT), strides.get(POINT, 0))
    elif sampled := setup.digests.of_settings.get(SAMPLE_PATHS):
        columns = [_coordinate(store, Axis(path, []).name) for path in sampled]
        labels[SAMPLE_POINTS] = _Labels(list(zip(*columns, strict=True)), strides.get(POINT, 0))
    return labels


def _coordinate(store: Contents, name: str) -> list[Any]:
    return store.read(name).ravel().tolist()


def _common_runs(old: dict[str, _Labels], new: dict[str, _Labels]) -> tuple[Array, Array]:
    """Return the runs that both experiments have, as their numbers in the old store and in the new one."""
    old_runs = np.zeros(1, np.intp)
    new_runs = np.zeros(1, np.intp)
    for path in new:
        old_index_of = {_key(value): index for index, value in enumerate(old[path].values)}
        new_keys = [_key(value) for value in new[path].values]
        old_indices = [old_index_of[key] for key in new_keys if key in old_index_of]
        new_indices = [index for index, key in enumerate(new_keys) if key in old_index_of]
        old_runs = np.add.outer(old[path].stride * np.array(old_indices, np.intp), old_runs).ravel()
        new_runs = np.add.outer(new[path].stride * np.array(new_indices, np.intp), new_runs).ravel()
    return old_runs, new_runs


def _settings_at(setup: Setup, choices: dict[str, Any], plan: Plan, defaults: Defaults) -> dict[str, Any]:
    """Return an experiment's settings with every default, at some values of the paths that are not continuous."""
    document = changed(setup.document, {"grid": None, "sample": None, **choices})
    document = complete(document, len(plan.inputs.record.times) if plan.inputs.record else None)
    return setup.as_it_runs(defaults, with_sampling(document, setup.varied, setup.edition))


def sampled_like(old: Path, plan: Plan) -> Plan:
    """Return the plan with the random sampling of an earlier edition's posterior, unless it has chosen its own."""
    if plan.inputs.prediction or "prediction" in Contents(old).attributes:
        raise InputError("--reuse copies the runs of an experiment, and not those of a prediction. Leave it out.")
    is_exact = any(variant.system.has_exact_sampling for variant in plan.variants)
    if not is_exact or lookup(plan.written, "noise.sampling") or edition_in(Contents(old).attributes) >= 3:
        return plan
    return Plan(changed(plan.written, {"noise.sampling": "random"}), plan.inputs, plan.text)


class Reuse:
    """An old store that has been checked against a new plan."""

    def __init__(self, old: Path, plan: Plan) -> None:
        self._plan = plan
        self._store = Contents(old)
        self._old = Setup.of_store(self._store, plan)
        self._new = Setup.of_plan(plan)
        require_fixed_arrays(self._store)
        require_same_rules(self._store, plan)
        defaults = default_arguments(plan.inputs)
        old_labels = _old_labels(self._store, self._old)
        new_labels = _new_labels(plan, self._new)
        # Where only one of the two sweeps a path, the other has a single value of it.
        for labels, setup in ((old_labels, self._old), (new_labels, self._new)):
            settings = setup.as_it_runs(defaults)
            for path in {**old_labels, **new_labels}.keys() - labels.keys():
                labels[path] = _Labels([settings.get(path, lookup(setup.document, path))], 0)
        self._old_runs, self._new_runs = _common_runs(old_labels, new_labels)
        is_common = np.zeros(plan.points, bool)
        is_common[self._new_runs // plan.repeats] = True
        if plan.adaptive:  # A point may have any of its search's variants, and not only that of its stand-in.
            is_common = np.repeat(is_common.reshape(-1, plan.adaptive.points).any(axis=1), plan.adaptive.points)
        self._variants = [variant for variant in plan.variants if is_common[plan.points_of(variant)].any()]
        for variant in self._variants or plan.variants[:1]:
            self._require_same_settings(variant, defaults)
        if edition_in(self._store.attributes) != plan.inputs.edition:  # Its own sweep may depend on a rule too.
            require_one_meaning(old, stored_plan(old))
        self._places = self._places_within_runs() if self._variants else {}
        self.lost = lost_runs(self._store)

    def _require_same_settings(self, variant: Variant, defaults: Defaults) -> None:
        """Refuse two experiments whose common runs in this variant would differ."""
        plan = self._plan
        choices = {}
        for path in {axis.path for axis in self._old.grid if "[" not in axis.path} - {axis.path for axis in plan.axes}:
            choices[path] = lookup(self._new.document, path)
        choices |= plan.design.choices_at(variant.first_point)
        old = _settings_at(self._old, choices, plan, defaults)
        new = _settings_at(self._new, choices, plan, defaults)
        swept = {axis.path for axis in (*self._old.grid, *plan.axes)}
        may_differ = {"repeats", "score", SAMPLE_POINTS}
        for path in swept:
            # Its written value does not reach the filters, unless that gives a list its length or its other entries.
            is_list = isinstance(old.get(path), list) or isinstance(new.get(path), list)
            if not is_list:
                may_differ.add(path)
            for other in swept - {path}:
                if overlap(path, other):
                    raise InputError(
                        f"--reuse: one experiment sweeps {path} and the other {other}, so their points cannot be "
                        "matched. Sweep the same in both, or run without --reuse.",
                        key=path,
                    )
        for path in may_differ:
            old.pop(path, None)
            new.pop(path, None)
        if lines := differences(old, new):
            raise InputError(
                "\n".join([f"--reuse: {self._store.path} differs in more than its points and repeats:", *lines])
                + "\nMake these the same, or run without --reuse."
            )

    def _places_within_runs(self) -> dict[str, dict[str, list[int]]]:
        """Find, for each variable, where the new labels along each of its own dimensions lie in the old store."""
        store = self._store
        coordinates = layout.coordinates_of(self._plan, self._variants)
        # An earlier release wrote fewer variables, but only xarray leaves out one that the writer knew.
        is_earlier = store.attributes["format_version"] < FORMAT_VERSION
        is_original = (store.path / WORK).is_dir()
        places: dict[str, dict[str, list[int]]] = {}
        for name, output in layout.variables(self._variants).items():
            may_lack_it = is_earlier and (is_original or name in _NEW_IN_FORMAT_3)
            may_lack_it |= "field" in output.dimensions and "field" not in store  # Those came within format 3.
            if name == "status" or (name not in store and may_lack_it):
                continue
            places[name] = {}
            is_rounded = output.dtype is float and store.array(name).dtype != np.float64
            is_whole = set(store.own_dimensions(name)) == set(output.dimensions) and not is_rounded
            for dimension in output.dimensions if is_whole else ():
                index_of = {label: index for index, label in enumerate(_coordinate(store, dimension))}
                labels = coordinates[dimension].values
                if dimension == "generation" and is_earlier:  # It allowed for another number of them.
                    labels = labels[: len(index_of)]
                places[name][dimension] = [index_of.get(label, -1) for label in labels]
                is_whole &= -1 not in places[name][dimension]
            if not is_whole:
                raise InputError(
                    f"--reuse: {store.path} holds only a part of each run's {name}. Give the store that the run wrote, "
                    "or run without --reuse."
                )
        return places

    def copy_to(self, writer: Writer, *, with_failed: bool = False) -> int:
        """Copy the whole runs that the new store still lacks, and return their number.

        An estimate that lost filters to failures comes with its count, its log and its fallback, ready for a retry.
        """
        # Once compiled code has been found to differ from Python, only runs that were made in Python are good.
        difference = self._store.attributes.get("compiled_difference", "")
        if difference and not writer.difference:
            writer.start_again_in_python(self._plan, difference)
        if writer.difference and not difference:
            return 0
        worth_copying = [*FINISHED, Status.FAILED] if with_failed else FINISHED
        old_status = self.lost.status.ravel()[self._old_runs]
        new_status = writer.status().ravel()[self._new_runs]
        wanted = np.isin(old_status, worth_copying) & ~np.isin(new_status, FINISHED)
        if FAILED_FILTERS in self._store:  # A retry that is under way in the new store has got further.
            begun = np.flatnonzero(np.isin(self._new_runs, list(writer.checkpoints.runs)))
            for rows, counts in self._store.of_runs(FAILED_FILTERS, self._old_runs[begun]):
                wanted[begun[rows]] &= counts == 0
        old_runs = self._old_runs[wanted]
        new_runs = self._new_runs[wanted]

        writer.upgrade(self._plan)
        for name, places in self._places.items():
            axes = [1 + self._store.own_dimensions(name).index(dimension) for dimension in places]
            for rows, values in self._store.of_runs(name, old_runs):
                values = values.transpose(0, *axes)[np.ix_(range(len(rows)), *places.values())]
                if "generation" in places:  # The new store may be of an earlier release too.
                    values = values[:, : writer.length(name)]
                if name == "reason":
                    values = self._with_logs(old_runs[rows], values)
                writer.put(Results(new_runs[rows], {name: values}))
                if writer.backlog > _BATCH_BYTES:
                    writer.flush()
        writer.put(Results(new_runs, {"status": old_status[wanted]}))  # It goes last, since it says that all is there.
        writer.flush()
        self._copy_fallbacks(writer, old_runs, new_runs)
        return len(new_runs)

    def _with_logs(self, old_runs: Array, reasons: Array) -> Array:
        logs = Logs(self._store.path / WORK)
        texts = reasons.astype(object)
        for row in np.flatnonzero(np.isin(old_runs, list(logs.runs))):
            texts[row] = with_log(texts[row], logs.read(old_runs[row]))
        return texts

    def _copy_fallbacks(self, writer: Writer, old_runs: Array, new_runs: Array) -> None:
        fallbacks = Checkpoints(self._store.path / WORK, FALLBACK)
        for row in np.flatnonzero(np.isin(old_runs, list(fallbacks.runs))):
            checkpoint = fallbacks.load(old_runs[row])
            if checkpoint and checkpoint[MARK] == mark_of(self._store.attributes):
                writer.adopt_fallback(int(new_runs[row]), checkpoint)
