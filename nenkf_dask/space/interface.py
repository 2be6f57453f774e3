"""What a space is: where a model's variables lie, and how far apart two places are.

A space has *cells*, and each cell holds one variable of each *field*, such as temperature and wind. The state lists the
first field at every cell, then the second, and so on. A *location* is a row of coordinates, and need not be a cell's.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array


@dataclass(frozen=True)
class Stencil:
    """How to interpolate to some locations. Both arrays are (locations, points), and each row of weights adds to 1."""

    cells: Array
    weights: Array


class OutsideError(ValueError):
    """A location lies outside the space. ``row`` is its position among those that were given."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def refuse_outside(is_outside: Array) -> None:
    """Raise :class:`OutsideError` for the first location that a mask (locations,) marks, if it marks any."""
    if is_outside.any():
        raise OutsideError(int(np.argmax(is_outside)))


class Space(ABC):
    """The base of a grid, of scattered points, and of points on the sphere."""

    fields: int

    @property
    @abstractmethod
    def cell_locations(self) -> Array:
        """The cells lie at these locations (cells, axes)."""

    @abstractmethod
    def separation(self, first: Array, second: Array) -> Array:
        """Return the distance between locations (..., axes), which broadcast against each other."""

    @abstractmethod
    def pairs_within(self, first: Array, second: Array, radius: float) -> tuple[Array, Array, Array]:
        """Return the rows in ``first`` and in ``second`` of every pair within a radius, and their distances."""

    @abstractmethod
    def stencil(self, locations: Array) -> Stencil:
        """Say how to interpolate linearly to ``locations`` (locations, axes), or raise :class:`OutsideError`."""

    def require_inside(self, locations: Array) -> None:
        """Raise :class:`OutsideError` for a location to which no distance can be measured."""
        return

    def patches(self, width: int) -> tuple[Array, Array]:
        """Group the cells. Return each cell's patch (cells,), and the patches' centres. Only a grid has wide ones."""
        return np.arange(self.cells), self.cell_locations

    @property
    def cells(self) -> int:
        return len(self.cell_locations)

    @property
    def size(self) -> int:
        return self.fields * self.cells

    def location_of(self, variables: Array | int) -> Array:
        """Return the locations (..., axes) of the variables with these numbers."""
        return self.cell_locations[np.asarray(variables) % self.cells]

    def distance(self, first: Array | int, second: Array | int) -> Array:
        """Return the distance between the variables with these numbers, which broadcast against each other."""
        return self.separation(self.location_of(first), self.location_of(second))


def close_pairs(first: Array, second: Array, radius: float, box: Array | None = None) -> tuple[Array, Array, Array]:
    """Do :meth:`Space.pairs_within` by straight-line distance, perhaps in a periodic ``box``, from two k-d trees."""
    from scipy.spatial import KDTree  # Its import is slow, and few commands need it.

    trees = [KDTree(locations, boxsize=box) for locations in (first, second)]
    pairs = trees[0].sparse_distance_matrix(trees[1], radius, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]
