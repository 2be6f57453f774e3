"""Localization: a small ensemble shows chance correlations between far places, so far observations count for less."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.interface import Space
from nenkf_dask.space.neighbours import Geometry, SparseMatrix
from nenkf_dask.space.taper import gaspari_cohn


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

    @cached_property
    def taper(self) -> SparseMatrix:
        """Return the weights that are over 0, as (patches, observations)."""
        return self.patches.geometry.taper(self.half_width, self.present)

    @property
    def reached(self) -> Array:
        """Say which of the columns lie within reach of an observation, as a mask."""
        return np.diff(self.taper.indptr)[self.patches.of_column] > 0


def analyse_each_patch(
    analyse: Callable[[Array, Array, Array], Array],
    ensemble: Array,
    predicted: Array,
    observed: Array,
    localization: Localization,
    keep_far_observations: bool,
) -> Array:
    """Give each patch an analysis of its own, in which the taper multiplies R⁻¹. Of an ETKF this makes the LETKF.

    The method is that of Hunt, Kostelich and Szunyogh (2007). A filter that draws a number for each observation has
    to draw the same one in every patch, so it must ``keep_far_observations``, at a weight of zero.
    """
    patches = localization.patches
    taper = localization.taper
    result = ensemble.copy()
    for patch in np.flatnonzero(np.diff(taper.indptr)).tolist():
        entries = slice(taper.indptr[patch], taper.indptr[patch + 1])
        near = taper.indices[entries]
        weights = taper.data[entries]
        if keep_far_observations:
            weights = np.bincount(near, weights, minlength=len(observed))
            near = np.arange(len(observed))
        scale = np.sqrt(weights)
        columns = patches.columns[patches.starts[patch] : patches.starts[patch + 1]]
        result[:, columns] = analyse(ensemble[:, columns], scale * predicted[:, near], scale * observed[near])
    return result
