"""Which observations are near which places, and with what weight. Each search is made once in a process."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.interface import Space
from nenkf_dask.space.taper import REACH, gaspari_cohn

SparseMatrix = Any  # a scipy.sparse.csr_array

# A search goes out to a whole power of this, so that it also serves the half-widths nearby that an estimate tries.
_RADIUS_STEP = 1.25


@dataclass(frozen=True, eq=False)
class Geometry:
    """The ``places`` of a space and the locations of the ``observations`` are both (rows, axes)."""

    space: Space
    places: Array
    observations: Array

    def taper(self, half_width: float, present: Array) -> SparseMatrix:
        """Return the weights (places, observations that are ``present``), with entries only where they are over 0."""
        return _taper(self, half_width, present.tobytes())

    @cached_property
    def _digest(self) -> bytes:
        """Tasks get copies of one geometry, which have to be known as the same."""
        metric = repr((self.space, self.places.shape))
        return hashlib.sha256(metric.encode() + self.places.tobytes() + self.observations.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._digest == other._digest


@lru_cache(maxsize=4)
def _taper(geometry: Geometry, half_width: float, presence: bytes) -> SparseMatrix:
    present = np.frombuffer(presence, bool)
    radius = REACH * half_width
    if math.isfinite(radius):
        radius = _RADIUS_STEP ** math.ceil(math.log(radius, _RADIUS_STEP) + 1e-6)
    if 2 * present.sum() >= len(present):  # Fixed stations with gaps: one search serves every time.
        taper = _distances(geometry, radius, np.ones_like(present).tobytes())[:, present]
    else:  # Tracks across a mostly empty grid: a search for all its cells would be far larger than any time needs.
        taper = _distances(geometry, radius, presence).copy()
    taper.data = gaspari_cohn(taper.data, half_width)
    taper.eliminate_zeros()
    return taper


@lru_cache(maxsize=4)
def _distances(geometry: Geometry, radius: float, presence: bytes) -> SparseMatrix:
    """The matrix has an entry for each pair within the radius, also where the distance is 0."""
    from scipy.sparse import csr_array  # Its import is slow, and few commands need it.

    observations = geometry.observations[np.frombuffer(presence, bool)]
    rows, columns, distances = geometry.space.pairs_within(geometry.places, observations, radius)
    matrix = csr_array((distances, (rows, columns)), shape=(len(geometry.places), len(observations)))
    matrix.sort_indices()
    return matrix
