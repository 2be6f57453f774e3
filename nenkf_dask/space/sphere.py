"""Scattered points on the Earth. A location is a longitude and a latitude in degrees, and distances are in km."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.interface import OutsideError, Stencil, close_pairs, refuse_outside
from nenkf_dask.space.points import Points, simplex_stencil

RADIUS = 6371.0
_NEAREST = 32  # A location's triangle is first sought among this many cells.


@dataclass(frozen=True)
class Sphere(Points):
    """Distance is along the great circle."""

    def separation(self, first: Array, second: Array) -> Array:
        return _arc(np.linalg.norm(_unit_vectors(first) - _unit_vectors(second), axis=-1))

    def pairs_within(self, first: Array, second: Array, radius: float) -> tuple[Array, Array, Array]:
        """The chord through the sphere grows with the arc, so a search by chords finds the same pairs."""
        angle = radius / RADIUS
        longest_chord = 2 * np.sin(angle / 2) if angle < np.pi else np.inf
        rows, other_rows, chords = close_pairs(_unit_vectors(first), _unit_vectors(second), longest_chord)
        return rows, other_rows, _arc(chords)

    def require_inside(self, locations: Array) -> None:
        """A latitude lies between the poles."""
        refuse_outside(abs(locations[:, 1]) > 90)

    def stencil(self, locations: Array) -> Stencil:
        """Interpolate within a triangle of cells, as seen on the plane that touches the sphere at each location."""
        self.require_inside(locations)
        cells = _unit_vectors(self.coordinates)
        stencils = []
        for row, target in enumerate(_unit_vectors(locations)):
            stencil = _stencil_on_tangent_plane(cells, target, _NEAREST)
            stencil = stencil or _stencil_on_tangent_plane(cells, target, len(cells))
            if stencil is None:
                raise OutsideError(row)
            stencils.append(stencil)
        return Stencil(np.concatenate([s.cells for s in stencils]), np.concatenate([s.weights for s in stencils]))


def _unit_vectors(locations: Array) -> Array:
    longitude, latitude = np.radians(np.moveaxis(locations, -1, 0))
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _arc(chord: Array) -> Array:
    """Turn a chord of the unit sphere into a distance in km."""
    return 2 * RADIUS * np.arcsin(np.minimum(chord / 2, 1.0))


def _stencil_on_tangent_plane(cells: Array, target: Array, count: int) -> Stencil | None:
    """Project the ``count`` nearest cells from the sphere's centre. Return None if they do not enclose the target."""
    heights = cells @ target
    nearest = np.argpartition(-heights, min(count, len(cells)) - 1)[:count]
    nearest = nearest[heights[nearest] > 0.01]  # The far half of the sphere has no image.
    if len(nearest) < 3:
        return None
    tangent_axes = np.linalg.svd(target[None]).Vh[1:]
    images = cells[nearest] @ tangent_axes.T / heights[nearest, None]
    try:
        stencil = simplex_stencil(images, np.zeros((1, 2)))
    except OutsideError:
        return None
    return Stencil(nearest[stencil.cells], stencil.weights)
