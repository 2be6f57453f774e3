"""Independent noise of one size everywhere: ``Σ = σ² I``. It is structure I of Scheffler, Ruiz and Pulido."""

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Setting
from nenkf_dask.noise.interface import Noise
from nenkf_dask.space.interface import Space


def colour(draws: Array, space: Space, sigma: float) -> Array:
    """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size)."""
    return sigma * draws


ISOTROPIC = Noise(name="isotropic", colour=colour, settings=(Setting("sigma", NOT_NEGATIVE),))
