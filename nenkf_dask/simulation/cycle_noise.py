"""The one place that makes a cycle's noise: it draws the numbers z, and colours them to ``Σ^(1/2) z`` for each filter.

Every forecast in NumPy and by a program takes its noise from here. ``compiled/forecast.py`` stands in for this file
for four structures, and draws the same numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.simulation.state import Group, members_of
from nenkf_dask.streams import CyclePurpose

_DRAWS_AT_ONCE = 2**16  # A long forecast is made in pieces, so that its noise never fills the memory.


@dataclass(frozen=True)
class NoisePiece:
    """What drives one filter's noise through some consecutive steps of a cycle."""

    filter: int  # its row in the group
    steps: slice
    phi: float  # the AR(1) coefficient
    coloured: Array  # (steps, members, size): Σ^(1/2) z


class CycleNoise:
    """The noise of a model's ensembles. Without a ``noise`` it is zero."""

    def __init__(self, model: BoundModel, noise: BoundNoise | None, members: int) -> None:
        self._model = model
        self._noise = noise
        self._members = members

    def start(self, group: Group) -> None:
        """Draw each member's noise from N(0, Σ), before the first cycle."""
        draws = self._draw(streams.cycle_generator(group.key, CyclePurpose.FIRST_NOISE, 0), steps=1)
        for ensemble, settings in zip(group.ensembles, group.settings, strict=True):
            members_of(ensemble, self._members)[:, self._model.variables :] = self._colour(draws, settings)[0]

    def pieces(self, group: Group, cycle: int, steps: int) -> Iterator[NoisePiece]:
        """Yield the noise of a cycle's steps in order, for each filter for as long as it is running."""
        rng = streams.cycle_generator(group.key, CyclePurpose.MODEL_NOISE, cycle)
        at_once = max(1, _DRAWS_AT_ONCE // (self._model.size * self._members))
        for first in range(0, steps, at_once):
            last = min(first + at_once, steps)
            draws = self._draw(rng, last - first)
            for f in group.running:
                settings = group.settings[f]
                phi = settings[self._noise.phi_place] if self._noise else 0.0
                yield NoisePiece(f, slice(first, last), phi, self._colour(draws, settings))

    def _draw(self, rng: np.random.Generator, steps: int) -> Array:
        """Draw z (steps, members, size), in the order of the compiled kernels."""
        if self._noise is None:
            return np.zeros((steps, self._members, self._model.size))
        return rng.standard_normal((steps, self._model.size, self._members)).mT

    def _colour(self, draws: Array, settings: Array) -> Array:
        if self._noise is None:
            return draws
        return self._noise.colour(draws.reshape(-1, self._model.size), settings).reshape(draws.shape)
