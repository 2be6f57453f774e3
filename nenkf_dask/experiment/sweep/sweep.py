"""The record that the second stage hands on: the swept paths, their points, and the experiment at each."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.defaults import static_defaults
from nenkf_dask.experiment.document.faults import explained
from nenkf_dask.experiment.document.paths import Document, changed, lookup, split_index
from nenkf_dask.experiment.document.prior_keys import central_value, require_prior_keys
from nenkf_dask.experiment.document.written import Written
from nenkf_dask.experiment.sweep.adaptive import new_repeats_of
from nenkf_dask.experiment.sweep.axis import Axis, is_number
from nenkf_dask.experiment.sweep.design import Design
from nenkf_dask.experiment.sweep.grid import read_grid
from nenkf_dask.experiment.sweep.sample import read_sample
from nenkf_dask.experiment.sweep.varied_paths import is_continuous, is_parameter, require_known_paths


@dataclass(frozen=True)
class Sweep:
    """The ``axes`` are those of the grid and then those of the sample."""

    written: Document
    axes: list[Axis]
    design: Design
    doubts: list[str]  # warnings about the sample's file

    def choices_of(self, path: str) -> list[Any]:
        swept = {axis.path: axis.values for axis in self.design.discrete}
        return swept.get(path, [lookup(self.written, path)])

    def document_at(self, point: int) -> Document:
        """Return the experiment with a point's values of the discrete settings, and without its sweep."""
        changes = {"grid": None, "sample": None, **self.design.choices_at(point)}
        document = static_defaults(changed(self.written, changes))
        require_prior_keys(document)
        return document

    def stand_ins(self, document: Document) -> dict[str, Any]:
        """Return a value for each swept or estimated continuous path, so that it needs none of its own."""
        candidates = self.design.middle_values()
        candidates |= {path: central_value(prior) for path, prior in (lookup(document, "estimate.prior") or {}).items()}
        stand_ins = {}
        for path, value in candidates.items():
            _, index = split_index(path)
            written = lookup(document, path)
            # A written value stays, and is checked. A parameter's gives way, since a whole number would stay whole.
            if index is None and (written is None or (is_parameter(path) and is_number(written))):
                stand_ins[path] = value
        return stand_ins


def errors_at(chosen: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Return a context in which an InputError names the grid point with these swept values, if there are any."""
    point = ", ".join(f"{path} = {value!r}" for path, value in chosen.items())
    return explained(before=f"At the grid point {point}: " if chosen else "")


def read_sweep(written: Written, folder: Path | None, edition: int, stored_sample: Mapping[str, list[float]]) -> Sweep:
    """Expand ``[grid]`` and ``[sample]``, and check their paths and those of ``[estimate.prior]``."""
    document = written.document
    grid = read_grid(document, edition)
    sample, doubts = read_sample(changed(document, written.data), folder, edition, stored_sample)
    axes = [*grid, *sample]
    require_known_paths(document, axes)
    design = Design(axes, [is_continuous(document, axis) for axis in axes])
    limits.require_runs(design.points, document["repeats"] + new_repeats_of(document))
    return Sweep(document, axes, design, doubts)
