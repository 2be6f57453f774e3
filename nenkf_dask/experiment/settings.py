"""The continuous settings of a filter as one vector, with the place and the valid range of each path in it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.paths import Document, split_index
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.models import settings as layout


@dataclass(frozen=True)
class Interval:
    """The valid values of a setting."""

    lower: float = -math.inf
    upper: float = math.inf
    closed_below: bool = False
    closed_above: bool = False
    wording: str = "a finite number"

    def holds(self, values: Any) -> Array:
        """Which of the values are valid."""
        values = np.asarray(values, dtype=float)
        above = values >= self.lower if self.closed_below else values > self.lower
        return above & (values <= self.upper if self.closed_above else values < self.upper)

    def require(self, path: str, values: Any) -> None:
        """Refuse the first value that is not valid."""
        for value in np.asarray(values, dtype=float)[~self.holds(values)].flat:
            raise InputError(f"{path} should be {self.wording}, not {value:g}.")


FINITE = Interval()
POSITIVE = Interval(0.0, wording="greater than 0")
POSITIVE_OR_INFINITE = replace(POSITIVE, closed_above=True)
NOT_NEGATIVE = Interval(0.0, closed_below=True, wording="at least 0")
CORRELATION = Interval(-1.0, 1.0, wording="between -1 and 1, both excluded, so that the noise is stationary")


@dataclass(frozen=True)
class Slot:
    """Where a path lies in the vector. One number may fill several places, as an isotropic sigma does."""

    start: int
    count: int
    interval: Interval
    indexable: bool = False  # its places can be set one by one
    vector: bool = False  # a prior on it means one parameter per place

    @property
    def places(self) -> slice:
        """Its part of the vector."""
        return slice(self.start, self.start + self.count)


@dataclass
class Settings:
    """One filter's vector, laid out as :mod:`nenkf_dask.models.settings` says."""

    values: Array
    prefix: str = ""  # of paths in messages
    slots: dict[str, Slot] = field(default_factory=dict)

    def put(self, path: str, value: Any, slot: Slot) -> None:
        """Check a setting and give it its place, growing the vector if needed."""
        if value is None:
            raise InputError(f"{self.prefix}{path} is missing. Add it to the experiment.")
        if isinstance(value, list) and not slot.indexable:
            raise InputError(f'{self.prefix}{path} should be one number. A list needs structure = "diagonal".')
        if isinstance(value, list) and np.size(value) != slot.count:
            raise InputError(f"{self.prefix}{path} should have {slot.count} values, not {len(value)}.")
        slot.interval.require(self.prefix + path, np.ravel(value))
        self.values = np.pad(self.values, (0, max(0, slot.places.stop - len(self.values))))
        self.values[slot.places], self.slots[path] = np.ravel(value), slot

    def find(self, path: str) -> Slot | None:
        """The slot of a path or of one of its elements, or None if it is not a continuous setting."""
        name, index = split_index(path)
        slot = self.slots.get(name)
        if slot is None or index is None:
            return slot
        if not slot.indexable:
            raise InputError(f"{path} does not exist: {name} is one number here.")
        if index >= slot.count:
            raise InputError(f"{path} does not exist: {name} has {slot.count} values, numbered from 0.")
        return Slot(slot.start + index, 1, slot.interval)

    def add_noise(self, noise: Document | None, size: int) -> int:
        """Place a complete ``[noise]`` table, and return the kernels' code for its structure."""
        if noise is None:
            return layout.NO_NOISE
        structure = noise["structure"]
        self.put("noise.phi", noise["phi"], Slot(layout.PHI, 1, CORRELATION))
        if structure == "homogeneous":
            slot = Slot(layout.AMPLITUDE, size // 2 + 1, FINITE, indexable=True, vector=True)
            self.put("noise.covariances", noise.get("covariances"), slot)
            self.require_semidefinite(self.values[None], size)
            return layout.HOMOGENEOUS
        each = structure == "diagonal"
        self.put("noise.sigma", noise.get("sigma"), Slot(layout.AMPLITUDE, size, NOT_NEGATIVE, each, each))
        if structure == "exponential":
            self.put("noise.rho", noise.get("rho"), Slot(layout.RHO, 1, NOT_NEGATIVE))
        return layout.EXPONENTIAL if structure == "exponential" else layout.DIAGONAL

    def semidefinite(self, vectors: Array, size: int) -> Array:
        """Which of the rows of ``vectors`` hold covariances by distance that a covariance matrix can have."""
        if "noise.covariances" not in self.slots:
            return np.ones(len(vectors), bool)
        covariances = vectors[:, self.slots["noise.covariances"].places]
        eigenvalues = np.fft.hfft(covariances, size) if size > 1 else covariances
        return eigenvalues.min(axis=1) >= -1e-12 * abs(eigenvalues).max(axis=1)

    def require_semidefinite(self, vectors: Array, size: int) -> None:
        """Refuse the first row of ``vectors`` that is not :meth:`semidefinite`."""
        for vector in vectors[~self.semidefinite(vectors, size)]:
            raise InputError(
                f"{self.prefix}noise.covariances = {vector[self.slots['noise.covariances'].places].tolist()} is not "
                "positive semi-definite. Raise the variance (the first value), or make the covariances smaller."
            )

    def require(self, path: str, table: str) -> Slot:
        """The slot of a path that has to be a continuous setting."""
        slot = self.find(path)
        if slot is None:
            raise InputError(f"{table}: {path} is not a continuous setting here. {suggest(path, self.slots)}")
        return slot


def empty_settings(size: int, prefix: str = "") -> Settings:
    """A vector with room for the noise of ``size`` variables."""
    return Settings(np.zeros(layout.AMPLITUDE + size), prefix)
