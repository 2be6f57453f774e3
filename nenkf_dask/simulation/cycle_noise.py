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
from nenkf_dask.noise.exact_sampling import made_exact, shift_of_each_step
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
        self._is_exact = noise is not None and noise.is_exact

    def start(self, group: Group) -> None:
        """Draw each member's noise from N(0, Σ), before the first cycle."""
        (draws,) = self._draw(streams.cycle_generator(group.key, CyclePurpose.FIRST_NOISE, 0), steps=1)
        for ensemble, settings in zip(group.ensembles, group.settings, strict=True):
            x, noise = np.hsplit(members_of(ensemble, self._members), [self._model.variables])
            noise[...] = self._colour(made_exact(draws, x) if self._is_exact else draws, settings)

    def pieces(self, group: Group, cycle: int, steps: int) -> Iterator[NoisePiece]:
        """Yield the noise of a cycle's steps in order, for each filter for as long as it is running."""
        shifts = self._shifts(group, cycle, steps) if self._is_exact and steps else {}
        for own_steps, draws in self._draws_of_cycle(group, cycle, steps):
            for f in group.running:
                settings = group.settings[f]
                z = draws + shifts[f] if shifts else draws
                yield NoisePiece(f, own_steps, self._phi(settings), self._colour(z, settings))

    def _shifts(self, group: Group, cycle: int, steps: int) -> dict[int, Array]:
        """Return what exact sampling adds to each step's z (members, size), for each filter that is running."""
        total = np.zeros((self._members, self._model.size))
        for _, draws in self._draws_of_cycle(group, cycle, steps):
            total += draws.sum(axis=0)
        shifts = {}
        for f in group.running:
            known = members_of(group.ensembles[f], self._members)
            if self._phi(group.settings[f]) == 0:  # The members' noise so far is about to be forgotten.
                known = known[:, : self._model.variables]
            shifts[f] = shift_of_each_step(total, steps, known)
        return shifts

    def _draws_of_cycle(self, group: Group, cycle: int, steps: int) -> Iterator[tuple[slice, Array]]:
        """Yield some consecutive steps at a time, with their z."""
        rng = streams.cycle_generator(group.key, CyclePurpose.MODEL_NOISE, cycle)
        at_once = max(1, _DRAWS_AT_ONCE // (self._model.size * self._members))
        for first in range(0, steps, at_once):
            last = min(first + at_once, steps)
            yield slice(first, last), self._draw(rng, last - first)

    def _phi(self, settings: Array) -> float:
        return settings[self._noise.phi_place] if self._noise else 0.0

    def _draw(self, rng: np.random.Generator, steps: int) -> Array:
        """Draw z (steps, members, size), in the order of the compiled kernels."""
        if self._noise is None:
            return np.zeros((steps, self._members, self._model.size))
        return rng.standard_normal((steps, self._model.size, self._members)).mT

    def _colour(self, draws: Array, settings: Array) -> Array:
        if self._noise is None:
            return draws
        return self._noise.colour(draws.reshape(-1, self._model.size), settings).reshape(draws.shape)
