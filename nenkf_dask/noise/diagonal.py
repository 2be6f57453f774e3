"""Independent noise with a size for each variable: ``Σ = diag(σₙ²)``. It is structure IV of Scheffler et al."""

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Setting
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def colour(draws: Array, space: Space, sigma: Array) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size), with ``sigma`` (size,)."""
    return sigma * draws


DIAGONAL = Noise(
    name="diagonal",
    colour=colour,
    settings=(Setting("sigma", NOT_NEGATIVE, length=lambda size: size, one_for_all=True),),
)
