"""Number the points of a sweep, and sort them into variants.

The points form an array with a dimension for each path of the grid, and one more for the sample if there is one. They
are numbered in C order. A *variant* is all the points that differ only in continuous settings, and it is known by the
number of its first point.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.sweep.axis import Axis


class Design:
    """``axes`` has the grid's first, and then the sample's. ``are_continuous`` has an entry for each."""

    def __init__(self, axes: list[Axis], are_continuous: list[bool]) -> None:
        _require_distinct_names(axes)
        lengths = {axis.dimension: len(axis.values) for axis in axes}
        self.dimensions = list(lengths)
        self.shape = tuple(lengths.values())
        self.points = math.prod(self.shape)
        self.discrete = [axis for axis, is_continuous in zip(axes, are_continuous, strict=True) if not is_continuous]
        self._continuous = [(axis, np.array(axis.values, float)) for axis in itertools.compress(axes, are_continuous)]
        self._groups = [self._groups_along(name, length) for name, length in lengths.items()]

    @property
    def continuous_paths(self) -> list[str]:
        return [axis.path for axis, _ in self._continuous]

    def first_points(self) -> list[int]:
        count = math.prod(map(len, self._groups))
        if count > limits.VARIANTS:
            paths = ", ".join(axis.path for axis in self.discrete)
            raise InputError(
                f"The sweep has {count:,} combinations of {paths}, over the limit of {limits.VARIANTS:,} "
                "for settings that are not continuous. Split the experiment."
            )
        return self._numbers([np.array(list(groups)) for groups in self._groups]).tolist()

    def points_of(self, first_point: int) -> Array:
        index = self._index(first_point).values()
        return self._numbers([groups[int(first)] for groups, first in zip(self._groups, index, strict=True)])

    def choices_at(self, point: int) -> dict[str, Any]:
        """Return a point's values of the paths that are not continuous."""
        index = self._index(point)
        return {axis.path: axis.values[index[axis.dimension]] for axis in self.discrete}

    def continuous_values(self, points: Array) -> Iterator[tuple[Axis, Array]]:
        """Yield each continuous axis, with its values (points,) at these points."""
        index = self._index(points)
        for axis, values in self._continuous:
            yield axis, values[index[axis.dimension]]

    def middle_values(self) -> dict[str, float]:
        """Return the value halfway along each continuous axis, by its path."""
        return {axis.path: float(values[len(values) // 2]) for axis, values in self._continuous}

    def _groups_along(self, dimension: str, length: int) -> dict[int, Array]:
        """Group the indices along a dimension by their discrete settings. Each group goes by its first."""
        axes = [axis for axis in self.discrete if axis.dimension == dimension]
        if not axes:
            return {0: np.arange(length)}
        groups = defaultdict(list)
        for index in range(length):
            groups[repr([axis.values[index] for axis in axes])].append(index)
        return {indices[0]: np.array(indices) for indices in groups.values()}

    def _index(self, points: Any) -> dict[str, Any]:
        """Return where one point, or each of an array of them, lies along each dimension."""
        indices = np.unravel_index(points, self.shape) if self.shape else ()
        return dict(zip(self.dimensions, indices, strict=True))

    def _numbers(self, indices: list[Array]) -> Array:
        """Return the numbers of the points at every combination of these indices along each dimension."""
        numbers = np.zeros(1, np.intp)
        for length, along in zip(self.shape, indices, strict=True):
            numbers = np.add.outer(numbers * length, along).ravel()
        return numbers


def _require_distinct_names(axes: list[Axis]) -> None:
    for first, second in itertools.combinations(axes, 2):
        if first.name == second.name:
            raise InputError(f"{first.path} and {second.path} would both be {first.name} in the store. Rename one.")
