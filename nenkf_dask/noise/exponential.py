"""Noise whose correlation decays with distance: ``Σ = σ² exp(-rho d)``. It is structure II of Scheffler et al."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Setting
from nenkf_dask.noise import circulant
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def colour(draws: Array, space: Space, sigma: float, rho: float) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size)."""
    distance = space.distance(0, np.arange(space.size))
    return circulant.multiply_by_root(draws, sigma * sigma * np.exp(-rho * distance))


EXPONENTIAL = Noise(
    name="exponential",
    colour=colour,
    space_fault=circulant.space_fault,
    settings=(Setting("sigma", NOT_NEGATIVE), Setting("rho", NOT_NEGATIVE)),
)
