"""The ``[grid]`` table: each swept path with its values."""

import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.faults import fault_in, invalid, missing
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.document.schema import EDITION, RangeTable, Root
from nenkf_dask.experiment.document.validation import validated
from nenkf_dask.experiment.sweep.axis import Axis, is_number, require_sweepable
from nenkf_dask.experiment.sweep.ranges import Span
from nenkf_dask.experiment.sweep.varied_paths import is_written_whole


def _decimal(number: float) -> Decimal:
    """Decimal arithmetic on a number as it was written gives 2.15, not 2.1500000000000004."""
    return Decimal(str(number))


def _length(path: str, entry: Any) -> int:
    if isinstance(entry, list):
        length = len(entry)
    elif isinstance(entry, Mapping):
        length = _length_of_range(f"grid.{path}", validated(RangeTable, entry, f"grid.{path}"))
    else:
        raise invalid(f"grid.{path}", f"should be a list of values or {{ start, stop, step }}, not {entry!r}.")
    if length < 1:
        raise invalid(f"grid.{path}", "is empty. List at least one value, or let step lead from start to stop.")
    return length


def _length_of_range(label: str, table: RangeTable) -> int:
    if table.count is not None:
        if table.step is not None:
            raise invalid(label, "has both step and count. Remove one.")
        return table.count
    if table.log:
        raise fault_in(label, "with log = true, give count, the number of values, and no step.")
    if table.whole is not None:
        raise fault_in(label, "whole goes with count. With a step, write start and step as whole numbers.")
    if table.step is None:
        raise missing(f"{label}.step", "Add it, or else count, the number of values.")
    if table.step == 0:
        raise fault_in(label, "step is 0. Give the distance between two values.")
    return math.floor((_decimal(table.stop) - _decimal(table.start)) / _decimal(table.step)) + 1


def _range_values(document: Document, path: str, entry: Mapping[str, Any], edition: int) -> list[Any]:
    """A range with a step gives whole numbers if its start and its step are whole."""
    if "count" in entry:
        span = Span.checked(document, "grid", path, edition)
        fractions = np.linspace(0, 1, entry["count"])
        if "whole" not in entry and is_written_whole(document, path) and span.is_whole_at(fractions):
            span = replace(span, is_whole=True)  # The function gets the type that is written, and no value moves.
        values = span.values_at(fractions)
        return list(dict.fromkeys(values)) if span.is_whole else values
    kind = int if isinstance(entry["start"], int) and isinstance(entry["step"], int) else float
    start = _decimal(entry["start"])
    step = _decimal(entry["step"])
    return [kind(start + i * step) for i in range(_length(path, entry))]


def _values(document: Document, path: str, entry: Any, edition: int) -> list[Any]:
    if isinstance(entry, Mapping):
        entry = _range_values(document, path, entry, edition)
    seen = set()
    for value in entry:
        if not isinstance(value, int | float | str | list):
            raise fault_in(f"grid.{path}", f"{value!r} is not a number, a text, true, false or a list.")
        key = value if is_number(value) else repr(value)  # So 2 is the same as 2.0, but 1 is not the same as true.
        if key in seen:
            raise invalid(f"grid.{path}", f"has the value {value!r} twice. Remove one.")
        seen.add(key)
    return list(entry)


def read_grid(document: Document, edition: int = EDITION) -> list[Axis]:
    """Return the axes in the order written. A grid that is too large is refused before it is expanded."""
    grid = document.get("grid")
    if grid is None:
        return []
    if not grid:
        raise InputError(
            '[grid] is empty. Add a path, such as "noise.sigma" = [1.5, 2.0], or remove the table.', key="grid"
        )
    for path, entry in grid.items():
        if path in Root.model_fields and is_number(entry):
            raise invalid(path, f"= {entry} stands below [grid], and so belongs to it. Move it above the first table.")
        require_sweepable(path, f"grid.{path}")
    limits.require_runs(math.prod(_length(path, entry) for path, entry in grid.items()), document["repeats"])
    return [Axis(path, _values(document, path, entry, edition)) for path, entry in grid.items()]
