"""A regular grid of one to three dimensions. Its cells are in row-major order, and the first lies at the origin."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.interface import Space, Stencil, close_pairs, refuse_outside

_ROUNDING = 1e-9  # of a cell: a location this far beyond an edge still counts as on it


@dataclass(frozen=True)
class Grid(Space):
    """Each tuple has an entry for each axis. Along a periodic axis, the last cell is a neighbour of the first."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]
    fields: int = 1

    @cached_property
    def cell_locations(self) -> Array:
        return self._indices() * np.array(self.spacing)

    @property
    def lengths(self) -> Array:
        """The way round each axis would be so long, were it periodic."""
        return np.multiply(self.shape, self.spacing)

    @property
    def is_plain_row(self) -> bool:
        """Tell whether distance is just the difference of two variables' numbers, along a line or around a ring."""
        return self.spacing == (1.0,) and self.fields == 1

    def separation(self, first: Array, second: Array) -> Array:
        """Measure in a straight line, and the shorter way round a periodic axis."""
        gaps = abs(first - second)
        wrapped = gaps % self.lengths
        gaps = np.where(self.periodic, np.minimum(wrapped, self.lengths - wrapped), gaps)
        return np.sqrt(np.sum(gaps**2, axis=-1))

    def pairs_within(self, first: Array, second: Array, radius: float) -> tuple[Array, Array, Array]:
        box = np.where(self.periodic, self.lengths, 2 * self.lengths)  # Round a doubled axis is never the shorter way.
        # The second remainder is for a tiny negative number, whose first is rounded up to the box's length.
        return close_pairs(first % box % box, second % box % box, radius, box)

    def require_inside(self, locations: Array) -> None:
        """An axis that is not periodic ends at its first and last cells."""
        indices = locations / np.array(self.spacing)
        is_beyond = (indices < -_ROUNDING) | (indices > np.array(self.shape) - 1 + _ROUNDING)
        refuse_outside((is_beyond & ~np.array(self.periodic)).any(axis=1))

    def stencil(self, locations: Array) -> Stencil:
        """Interpolate linearly along each axis, between the corners of the box that a location lies in."""
        self.require_inside(locations)
        indices = locations / np.array(self.spacing)
        below = np.floor(indices).astype(int)
        fractions = indices - below
        modes = tuple("wrap" if is_periodic else "clip" for is_periodic in self.periodic)
        cells = []
        weights = []
        for corner in itertools.product((0, 1), repeat=len(self.shape)):
            cells.append(np.ravel_multi_index(tuple((below + corner).T), self.shape, mode=modes))  # type: ignore[arg-type]
            weights.append(np.where(corner, fractions, 1 - fractions).prod(axis=1))
        return Stencil(np.column_stack(cells), np.column_stack(weights))

    def patches(self, width: int) -> tuple[Array, Array]:
        """The patches are blocks of ``width`` cells along each axis. Those at the far edges may be smaller."""
        counts = tuple(-(-length // width) for length in self.shape)
        patch_of_cell = np.ravel_multi_index(tuple(self._indices().T // width), counts)
        sums = [np.bincount(patch_of_cell, coordinates) for coordinates in self.cell_locations.T]
        return patch_of_cell, np.column_stack(sums) / np.bincount(patch_of_cell)[:, None]

    def _indices(self) -> Array:
        """Return each cell's index along each axis, as (cells, axes)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T


def ring(size: int) -> Grid:
    """The variables of a ring are one unit apart, and the last is a neighbour of the first."""
    return Grid((size,), (1.0,), (True,))


def line(size: int) -> Grid:
    """The variables of a line are one unit apart, and the first and the last are the farthest apart."""
    return Grid((size,), (1.0,), (False,))
