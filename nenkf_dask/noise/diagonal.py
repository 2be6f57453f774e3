"""Independent noise with a size for each variable: ``Σ = diag(σₙ²)``. It is structure IV of Scheffler et al.

With ``correlations``, the fields are correlated within each cell.
"""

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Setting
from nenkf_dask.noise import between_fields
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def colour(draws: Array, space: Space, sigma: Array, correlations: Array | None = None) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size), with ``sigma`` (size,)."""
    return sigma * between_fields.mixed(draws, space, correlations)


DIAGONAL = Noise(
    name="diagonal",
    colour=colour,
    fault=between_fields.fault,
    settings=(Setting("sigma", NOT_NEGATIVE, length=lambda size: size, one_for_all=True), between_fields.CORRELATIONS),
)
