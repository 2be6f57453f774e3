"""Scattered points in one to three flat dimensions."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.interface import OutsideError, Space, Stencil, close_pairs, refuse_outside


@dataclass(frozen=True)
class Points(Space):
    """A cell lies at each row of ``coordinates`` (cells, axes)."""

    coordinates: Array
    fields: int = 1

    @property
    def cell_locations(self) -> Array:
        return self.coordinates

    def separation(self, first: Array, second: Array) -> Array:
        return np.sqrt(np.sum((first - second) ** 2, axis=-1))

    def pairs_within(self, first: Array, second: Array, radius: float) -> tuple[Array, Array, Array]:
        return close_pairs(first, second, radius)

    def stencil(self, locations: Array) -> Stencil:
        return simplex_stencil(self.coordinates, locations)


def simplex_stencil(points: Array, locations: Array) -> Stencil:
    """Find barycentric weights in the Delaunay triangles of ``points``. In one dimension those are intervals."""
    from scipy.spatial import Delaunay, QhullError  # Its import is slow, and few commands need it.

    axes = points.shape[1]
    if axes == 1:
        return _interval_stencil(points[:, 0], locations[:, 0])
    try:
        triangles = Delaunay(points)
    except QhullError:  # The points are too few or lie in a line, so they enclose nothing.
        raise OutsideError(0) from None
    found = triangles.find_simplex(locations, tol=1e-9)
    refuse_outside(found < 0)
    matrices = triangles.transform[found, :axes]
    last_corners = triangles.transform[found, axes]
    weights = (matrices @ (locations - last_corners)[..., None])[..., 0]
    return Stencil(triangles.simplices[found], np.column_stack([weights, 1 - weights.sum(axis=1)]))


def _interval_stencil(points: Array, locations: Array) -> Stencil:
    refuse_outside((locations < points.min()) | (locations > points.max()))
    order = np.argsort(points)
    ranks = np.interp(locations, points[order], np.arange(len(points)))
    below = np.floor(ranks).astype(int)
    above = np.minimum(below + 1, len(points) - 1)
    return Stencil(order[np.column_stack([below, above])], np.column_stack([1 - (ranks - below), ranks - below]))
