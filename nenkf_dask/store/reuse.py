"""Copy finished runs from the store of an experiment that differs only in its points and repeats."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.axis import is_number
from nenkf_dask.experiment.paths import Document, lookup
from nenkf_dask.experiment.plan import Plan
from nenkf_dask.store.layout import variables
from nenkf_dask.store.provenance import (
    GRID_PATHS,
    SAMPLE_POINTS,
    comparable,
    differences,
    require_same_methods,
    stored_experiment,
)
from nenkf_dask.store.reading import require_store
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Results, Writer, by_chunk


@dataclass(frozen=True)
class _Side:
    """One of the two experiments: the old or the new."""

    document: Document
    settings: dict[str, Any]  # as comparable gives them
    shape: tuple[int, ...]  # of its runs: the length of each swept dimension, and then the repeats

    @property
    def swept(self) -> list[str]:
        """The paths of its grid, in order. A sample counts as one more, whose values are whole points."""
        if SAMPLE_POINTS in self.settings:
            return [*self.settings[GRID_PATHS], SAMPLE_POINTS]
        return self.settings[GRID_PATHS]

    @property
    def repeats(self) -> int:
        """The runs at each point."""
        return self.shape[-1]

    def values(self, path: str) -> list[Any]:
        """The values that it gives a path: those of its axis, or else its one value."""
        if path == SAMPLE_POINTS:
            return self.settings[path]
        if f"grid.{path}" in self.settings:
            return self.settings[f"grid.{path}"]
        return [self.settings.get(path, lookup(self.document, path))]

    def stride(self, path: str) -> int:
        """How far apart the numbers of two runs are that have neighbouring values of a path."""
        if path not in self.swept:
            return 0
        return math.prod(self.shape[self.swept.index(path) + 1 :])

    def settings_without(self, paths: set[str]) -> dict[str, Any]:
        """Its settings without these paths, and without its grid."""
        return {
            path: value for path, value in self.settings.items() if path not in paths and not path.startswith("grid")
        }


def _key(value: Any) -> Any:
    """A value in a form that can be looked up. The numbers 2 and 2.0 are the same, but 1 and true are not."""
    return value if is_number(value) or isinstance(value, tuple) else json.dumps(value)


def _common_runs(old: _Side, new: _Side) -> tuple[Array, Array]:
    """The runs that both experiments have, as their numbers in the old store and in the new one."""
    # Start from the repeats that both have, and combine them with the common values of one path after another.
    old_runs = np.arange(min(old.repeats, new.repeats))
    new_runs = old_runs.copy()
    for path in dict.fromkeys((*old.swept, *new.swept)):
        old_index_of = {_key(value): index for index, value in enumerate(old.values(path))}
        old_indices = []
        new_indices = []
        for index, value in enumerate(new.values(path)):
            if _key(value) in old_index_of:
                old_indices.append(old_index_of[_key(value)])
                new_indices.append(index)
        old_runs = np.add.outer(old.stride(path) * np.array(old_indices, np.intp), old_runs).ravel()
        new_runs = np.add.outer(new.stride(path) * np.array(new_indices, np.intp), new_runs).ravel()
    return old_runs, new_runs


class Reuse:
    """An old store that has been checked against a new plan."""

    def __init__(self, old: Path, plan: Plan) -> None:
        require_store(old)
        self._plan = plan
        self._group = cast(Any, zarr.open_group(old, mode="r"))
        if "experiment" not in self._group.attrs:
            raise InputError(f"--reuse: {old} holds no experiment's runs.")
        document, inputs = stored_experiment(self._group)
        self._old = _Side(document, comparable(document, inputs), self._group["status"].shape)
        self._new = _Side(plan.resolved, comparable(plan.resolved, plan.inputs), (*plan.shape, plan.repeats))

        may_differ = {"repeats", SAMPLE_POINTS}
        for path in (*self._old.swept, *self._new.swept):
            # A swept path needs no value outside the grid, so one of the experiments may lack it.
            if path not in self._old.settings or path not in self._new.settings:
                may_differ.add(path)
        lines = differences(self._old.settings_without(may_differ), self._new.settings_without(may_differ))
        if lines:
            raise InputError(
                "\n".join([f"--reuse: {old} differs in more than its points and repeats:", *lines])
                + "\nMake these the same, or run without --reuse."
            )
        require_same_methods(self._group, plan, old)

    def copy_to(self, writer: Writer, *, with_failed: bool = False) -> int:
        """Copy the runs that the new store still lacks, and return their number."""
        finished = [Status.DONE, Status.DIVERGED]
        worth_copying = [*finished, Status.FAILED] if with_failed else finished
        old_runs, new_runs = _common_runs(self._old, self._new)
        old_status = self._group["status"][...].ravel()[old_runs]
        new_status = writer.status().ravel()[new_runs]
        wanted = np.isin(old_status, worth_copying) & ~np.isin(new_status, finished)
        old_runs = old_runs[wanted]
        new_runs = new_runs[wanted]

        writer.upgrade(self._plan)
        names = [name for name in variables(self._plan) if name in self._group]  # An earlier release wrote fewer.
        names.sort(key=lambda name: name == "status")  # The status goes last, since it says that the rest is there.
        for name in names:
            source = self._group[name]
            # The old grid may have made a dimension longer, such as that of the cycles. The excess is left behind.
            shape_of_one_run = writer.group[name].shape[len(self._new.shape) :]
            within_run = tuple(slice(length) for length in shape_of_one_run)
            for part in by_chunk(source, self._old.shape, old_runs):
                block = source[part.box + within_run]
                writer.put(Results(new_runs[part.rows], {name: block[part.places]}))
                writer.flush()
        return len(new_runs)
