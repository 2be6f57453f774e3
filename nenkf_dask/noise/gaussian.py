"""Noise that is smooth in space: ``Σᵢⱼ = σᵢ σⱼ exp(-d² / 2 length²)``, at the distance d.

Two fields are independent, unless ``correlations`` gives that covariance a factor between them.

On a grid this correlation is a product of one factor for each axis, so its root is applied axis by axis. Along a
periodic axis that is an FFT. A length of more than about a sixth of the way round has no exact root there, and gets the
nearest one with the right variances.
"""

from functools import lru_cache

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, POSITIVE, Setting
from nenkf_dask.noise import between_fields
from nenkf_dask.noise.dense import symmetric_root
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.grid import Grid
from nenkf_dask.space.interface import Space
from nenkf_dask.space.points import Points

_LARGEST_MATRIX = 3000
_CACHED_NUMBERS = 2**16  # Fields are smoothed a few at a time, so that they stay in the processor's cache.


def colour(draws: Array, space: Space, sigma: Array, length: float, correlations: Array | None = None) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size), with ``sigma`` (size,)."""
    draws = between_fields.mixed(draws, space, correlations)
    if isinstance(space, Grid):
        white = draws.reshape(-1, *space.shape)
        field = np.empty(white.shape)
        at_once = max(1, _CACHED_NUMBERS // space.cells)
        for first in range(0, len(field), at_once):
            block = slice(first, first + at_once)
            field[block] = _smooth_on_grid(white[block], space, length)
    else:
        locations = space.cell_locations
        root = _root_for_points(type(space), locations.tobytes(), locations.shape, length)
        field = draws.reshape(-1, space.cells) @ root.T
    return sigma * field.reshape(draws.shape)


def _smooth_on_grid(fields: Array, grid: Grid, length: float) -> Array:
    """Smooth ``fields`` (count, *shape) along each axis but the first."""
    for axis, (spacing, is_periodic) in enumerate(zip(grid.spacing, grid.periodic, strict=True), start=1):
        smooth = _smooth_around if is_periodic else _smooth_along
        fields = smooth(fields.swapaxes(axis, -1), length / spacing).swapaxes(axis, -1)
    return fields


def _correlation(distance: Array, length: float) -> Array:
    return np.exp(-0.5 * (distance / length) ** 2)


def _smooth_around(field: Array, length: float) -> Array:
    """Smooth along the last axis, which is periodic. The length is in cells."""
    cells = np.arange(field.shape[-1])
    eigenvalues = np.maximum(np.fft.fft(_correlation(np.minimum(cells, len(cells) - cells), length)).real, 0)
    root = np.sqrt(eigenvalues / eigenvalues.mean())[: len(cells) // 2 + 1]
    return np.fft.irfft(root * np.fft.rfft(field), n=len(cells))


def _smooth_along(field: Array, length: float) -> Array:
    """Smooth along the last axis, which has two ends. The length is in cells."""
    cells = np.arange(field.shape[-1], dtype=float)[:, None]
    return field @ _root_for_points(Points, cells.tobytes(), cells.shape, length).T


@lru_cache(maxsize=16)
def _root_for_points(kind: type[Points], coordinates: bytes, shape: tuple[int, int], length: float) -> Array:
    """The coordinates come as bytes, by which the root can be remembered."""
    locations = np.frombuffer(coordinates).reshape(shape)
    return symmetric_root(_correlation(kind(locations).separation(locations[:, None], locations), length))


def space_fault(space: Space) -> str:
    """Only a periodic axis needs no matrix."""
    largest = space.cells
    if isinstance(space, Grid):
        largest = max(0 if is_periodic else n for n, is_periodic in zip(space.shape, space.periodic, strict=True))
    if largest > _LARGEST_MATRIX:
        return f"takes up to {_LARGEST_MATRIX:,} scattered points, or as many cells along an axis that is not periodic"
    return ""


GAUSSIAN = Noise(
    name="gaussian",
    colour=colour,
    fault=between_fields.fault,
    space_fault=space_fault,
    settings=(
        Setting("sigma", NOT_NEGATIVE, length=lambda size: size, one_for_all=True, estimated_as_written=True),
        Setting("length", POSITIVE),
        between_fields.CORRELATIONS,
    ),
)
