"""The settings vector: all the numbers that configure one filter, with the place and valid range of each path.

Filters that differ only in this vector run side by side with common random numbers. A grid over continuous settings
is therefore a matrix with a row for each point, and an estimate writes θ into a few places.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.document.faults import invalid, require_within
from nenkf_dask.experiment.document.paths import split_indices
from nenkf_dask.methods.declarations import Interval


@dataclass(frozen=True)
class Slot:
    start: int
    count: int
    valid: Interval
    # The shape in which an index counts, or () for one number. An element of a list that is written for each field has
    # a place for each of that field's cells.
    shape: tuple[int, ...] = ()
    estimated_apart: bool = False  # A prior on it means a parameter for each element, and not one for all.

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + self.count)

    @property
    def is_list(self) -> bool:
        """Return whether its elements can be set one by one. One number fills them all."""
        return bool(self.shape)

    @property
    def elements(self) -> int:
        """Return how many numbers it takes to write it."""
        return math.prod(self.shape)

    def element(self, number: int) -> "Slot":
        """Return the slot of one of its elements, which are numbered row by row."""
        count = self.count // self.elements
        return Slot(self.start + number * count, count, self.valid)


@dataclass
class Settings:
    """One filter's vector grows as settings are added."""

    prefix: str = ""  # of paths in messages
    values: Array = field(default_factory=lambda: np.zeros(0))
    slots: dict[str, Slot] = field(default_factory=dict)  # of the continuous settings
    written_lengths: dict[str, int] = field(default_factory=dict)  # by path, of the lists that have been expanded
    element_faults: dict[str, str] = field(default_factory=dict)  # by path, why a list's elements cannot be varied

    def add(
        self, path: str, value: Any, valid: Interval, length: int | None = None, *, estimated_apart: bool = True
    ) -> Slot:
        """Check a continuous setting and give it the next places. With no ``length`` it is one number."""
        shape: tuple[int, ...] = ()
        if length is not None:
            shape = np.shape(value) if np.ndim(value) > 1 else (self.written_lengths.get(path, length),)
        slot = Slot(len(self.values), length or 1, valid, shape, bool(shape) and estimated_apart)
        if isinstance(value, list) and np.size(value) != slot.count:
            raise invalid(f"{self.prefix}{path}", f"should have {slot.count} values, not {len(value)}.")
        require_within(valid, self.prefix + path, np.ravel(value))
        self.add_constants(np.broadcast_to(np.ravel(value), slot.count))
        self.slots[path] = slot
        return slot

    def add_constants(self, numbers: Any) -> None:
        """Give the next places to numbers that are not continuous settings, such as counts."""
        self.values = np.append(self.values, numbers)

    def slot_of(self, path: str, table: str) -> Slot:
        """Return the slot of a continuous setting or of its element. ``table`` is where the path was written."""
        name, indices = split_indices(path)
        if name not in self.slots:
            raise InputError(f"{table}: {path} is not a continuous setting here. {suggest(path, self.slots)}", key=path)
        slot = self.slots[name]
        is_taken_apart = bool(indices) or (table == "estimate.prior" and slot.estimated_apart)
        if is_taken_apart and name in self.element_faults:
            raise invalid(name, self.element_faults[name])
        if not indices:
            return slot
        if not slot.is_list:
            raise invalid(path, f"does not exist: {name} is one number here.")
        shape = (slot.elements,) if len(indices) == 1 else slot.shape  # A prior numbers a whole matrix row by row.
        if len(indices) != len(shape) or np.greater_equal(indices, shape).any():
            lengths = " by ".join(map(str, slot.shape))
            raise invalid(path, f"does not exist: {name} has {lengths} values, numbered from 0.")
        return slot.element(int(np.ravel_multi_index(indices, shape)))


def per_item(path: str, value: float | list[float], count: int, item: str) -> Array:
    """Return a setting that is one number for all, or a number for each of ``count`` items, as an array (count,)."""
    if isinstance(value, list) and len(value) != count:
        raise invalid(path, f"should be one number, or {count} of them (one per {item}), not {len(value)}.")
    return np.full(count, value, float)
