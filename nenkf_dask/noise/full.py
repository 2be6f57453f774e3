"""Noise with any covariance, for a few variables of different kinds: ``Σᵢⱼ = σᵢ σⱼ Cᵢⱼ``.

``correlations`` lists the entries of C above its diagonal, row by row: C₀₁, C₀₂, ..., C₁₂, and so on.
"""

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Setting
from nenkf_dask.noise.dense import CORRELATION, contradiction, correlation_matrix, pairs, symmetric_root
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def colour(draws: Array, space: Space, sigma: Array, correlations: Array) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size)."""
    return sigma * (draws @ symmetric_root(correlation_matrix(space.size, correlations)).T)


def fault(space: Space, sigma: Array, correlations: Array) -> str:
    """Say if no correlation matrix has these ``correlations``."""
    return contradiction(space.size, correlations)


FULL = Noise(
    name="full",
    colour=colour,
    fault=fault,
    space_fault=lambda space: "" if 2 <= space.size <= 100 else "is for 2 to 100 variables",
    settings=(
        Setting("sigma", NOT_NEGATIVE, length=lambda size: size, one_for_all=True),
        Setting("correlations", CORRELATION, length=pairs, one_for_all=True),
    ),
)
