"""Noise with a free covariance at each distance, from 0 to size / 2. It is structure III of Scheffler et al."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Setting
from nenkf_dask.noise import circulant
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def _first_row(space: Space, covariances: Array) -> Array:
    return covariances[space.distance(0, np.arange(space.size)).astype(int)]


def colour(draws: Array, space: Space, covariances: Array) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size), with ``covariances`` (size // 2 + 1,)."""
    return circulant.multiply_by_root(draws, _first_row(space, covariances))


def fault(space: Space, covariances: Array) -> str:
    """Not every list of numbers is that of a covariance matrix."""
    if circulant.is_covariance(_first_row(space, covariances)):
        return ""
    return (
        f"covariances = {covariances.tolist()} is not positive semi-definite. "
        "Raise the variance (the first value), or make the covariances smaller."
    )


HOMOGENEOUS = Noise(
    name="homogeneous",
    colour=colour,
    space_fault=circulant.space_fault,
    fault=fault,
    settings=(Setting("covariances", length=lambda size: size // 2 + 1),),
)
