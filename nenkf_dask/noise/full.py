"""Noise with any covariance, for a few variables of different kinds: ``Σᵢⱼ = σᵢ σⱼ Cᵢⱼ``.

``correlations`` lists the entries of C above its diagonal, row by row: C₀₁, C₀₂, ..., C₁₂, and so on.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Interval, Setting
from nenkf_dask.noise.dense import symmetric_root
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def colour(draws: Array, space: Space, sigma: Array, correlations: Array) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size)."""
    return sigma * (draws @ symmetric_root(_matrix(space.size, correlations)).T)


def fault(space: Space, sigma: Array, correlations: Array) -> str:
    """Three variables cannot have just any correlations: if two follow a third closely, they follow each other."""
    if np.linalg.eigvalsh(_matrix(space.size, correlations))[0] < -1e-12:
        return "correlations contradict each other: no correlation matrix has them all. Bring them nearer to 0."
    return ""


def _matrix(size: int, correlations: Array) -> Array:
    above_diagonal = np.zeros((size, size))
    above_diagonal[np.triu_indices(size, 1)] = correlations
    return np.eye(size) + above_diagonal + above_diagonal.T


FULL = Noise(
    name="full",
    colour=colour,
    fault=fault,
    space_fault=lambda space: "" if 2 <= space.size <= 100 else "is for 2 to 100 variables",
    settings=(
        Setting("sigma", NOT_NEGATIVE, length=lambda size: size, one_for_all=True),
        Setting(
            "correlations",
            Interval(-1.0, 1.0, closed_below=True, closed_above=True),
            length=lambda size: size * (size - 1) // 2,
            one_for_all=True,
        ),
    ),
)
