"""Localization: a small ensemble shows chance correlations between far places, so far observations count for less."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import as_row
from nenkf_dask.space.interface import Space
from nenkf_dask.space.neighbours import Geometry, SparseMatrix
from nenkf_dask.space.taper import gaspari_cohn

_NUMBERS_AT_ONCE = 2**17  # Stacks of patches and blocks of tapers are cut to about this size.


@dataclass(frozen=True)
class Patches:
    """The groups of an ensemble's columns that share one local analysis. A member's noise lies at its variable.

    A patch is one cell, or a block of a grid's cells, with all of its fields.
    """

    geometry: Geometry  # whose places are the patches' centres
    of_column: Array  # (columns,)
    columns: Array  # (columns,): those of patch p are columns[starts[p] : starts[p + 1]]
    starts: Array  # (patches + 1,)

    @classmethod
    def of(cls, space: Space, width: int, columns: int, observation_locations: Array) -> "Patches":
        """Make patches that have ``width`` cells along each axis."""
        patch_of_cell, centres = space.patches(width)
        of_column = patch_of_cell[np.arange(columns) % space.cells]
        order = np.argsort(of_column, kind="stable")
        starts = np.searchsorted(of_column[order], np.arange(len(centres) + 1))
        return cls(Geometry(space, centres, observation_locations), of_column, order, starts)


@dataclass(frozen=True)
class Localization:
    """Where one analysis's variables and observations lie, and how far an observation reaches."""

    patches: Patches
    half_width: float
    present: Array  # a mask of all the network's observations

    @cached_property
    def column_locations(self) -> Array:
        """The ensemble's columns lie at these places (columns, axes)."""
        return self.patches.geometry.space.location_of(np.arange(len(self.patches.columns)))

    @cached_property
    def observation_locations(self) -> Array:
        """The observations that are present lie at these places (observations, axes)."""
        return self.patches.geometry.observations[self.present]

    def weights(self, location: Array, other_locations: Array) -> Array:
        return gaspari_cohn(self.patches.geometry.space.separation(location, other_locations), self.half_width)

    def tapers_of_observations(self) -> Iterator[Array]:
        """Yield the taper from each observation in turn to the columns and then to the observations."""
        columns = len(self.patches.columns)
        count = int(self.present.sum())
        at_once = max(1, _NUMBERS_AT_ONCE // (columns + count))
        for first in range(0, count, at_once):
            rows = range(first, min(first + at_once, count))
            yield from _tapers(self.patches.geometry, columns, self.half_width, self.present.tobytes(), rows)

    @cached_property
    def taper(self) -> SparseMatrix:
        """Return the weights that are over 0, as (patches, observations)."""
        return self.patches.geometry.taper(self.half_width, self.present)

    @property
    def reached(self) -> Array:
        """Say which of the columns lie within reach of an observation, as a mask."""
        return np.diff(self.taper.indptr)[self.patches.of_column] > 0


@lru_cache(maxsize=4)
def _tapers(geometry: Geometry, columns: int, half_width: float, presence: bytes, rows: range) -> Array:
    """Return (rows, columns + observations) for some of the observations. A fixed network needs it in every cycle."""
    observations = geometry.observations[np.frombuffer(presence, bool)]
    locations = np.concatenate([geometry.space.location_of(np.arange(columns)), observations])
    return gaspari_cohn(geometry.space.separation(observations[rows, None], locations), half_width)


def analyse_each_patch(
    analyse: Callable[..., Array],
    ensemble: Array,
    predicted: Array,
    observed: Array,
    localization: Localization,
    keep_far_observations: bool,
    stacked: bool = False,
    errors: Array | None = None,
) -> Array:
    """Give each patch an analysis of its own, in which the taper multiplies R⁻¹. Of an ETKF this makes the LETKF.

    The method is that of Hunt, Kostelich and Szunyogh (2007). A filter that draws a number for each observation has
    to draw the same one in every patch, so it must ``keep_far_observations``, at a weight of zero.

    A ``stacked`` function gets many patches in one call, along a leading axis. A filter that has drawn its
    ``errors`` (members, observations) beforehand gets each patch's part of them, untapered, as a fourth argument.
    """
    patches = localization.patches
    taper = localization.taper
    result = ensemble.copy()
    for stack in _stacks(localization, len(ensemble), keep_far_observations):
        columns = patches.columns[_entries(patches.starts, stack)]  # (patches, columns)
        if keep_far_observations:
            scale = np.sqrt(taper[stack].toarray())
            near = np.broadcast_to(np.arange(len(observed)), scale.shape)
        else:
            entries = _entries(taper.indptr, stack)
            scale = np.sqrt(taper.data[entries])  # (patches, observations)
            near = taper.indices[entries]
        local = [_select(ensemble, columns), as_row(scale) * _select(predicted, near), scale * observed[near]]
        if errors is not None:
            local.append(_select(errors, near))
        new = analyse(*local) if stacked else np.array(list(map(analyse, *local)))
        result[:, columns] = new.swapaxes(0, 1)
    return result


def _stacks(localization: Localization, members: int, keep_far_observations: bool) -> Iterator[Array]:
    """Yield the patches that an observation reaches, in sets whose arrays have equal shapes and so need no padding."""
    observations = np.diff(localization.taper.indptr)
    columns = np.diff(localization.patches.starts)
    if keep_far_observations:
        observations = np.where(observations > 0, localization.taper.shape[1], 0)
    for count, width in sorted(set(zip(observations.tolist(), columns.tolist(), strict=True))):
        if count == 0:
            continue
        alike = np.flatnonzero((observations == count) & (columns == width))
        at_once = max(1, _NUMBERS_AT_ONCE // (members * (count + width)))
        for first in range(0, len(alike), at_once):
            yield alike[first : first + at_once]


def _select(array: Array, columns: Array) -> Array:
    """Take each patch's ``columns`` (patches, n) of an array (members, all columns), as (patches, members, n)."""
    return array[:, columns].swapaxes(0, 1)


def _entries(starts: Array, stack: Array) -> Array:
    """Return ``range(starts[p], starts[p + 1])`` as a row for each patch p of a stack. The rows are equally long."""
    length = starts[stack[0] + 1] - starts[stack[0]]
    return starts[stack, None] + np.arange(length)
