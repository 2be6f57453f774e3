"""The taper of Gaspari and Cohn (1999): a bell-shaped correlation function that reaches zero."""

import numpy as np

from nenkf_dask.arrays import Array

REACH = 2.0  # half-widths, from where the taper is zero


def gaspari_cohn(distance: Array, half_width: float) -> Array:
    """The taper is 1 at distance 0, about 0.21 at the half-width, and 0 from twice the half-width on."""
    z = np.minimum(distance / half_width, REACH)
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + 1 / 2 * z**4 - 1 / 4 * z**5
    # The outer branch, 4 - 5z + 5/3 z² + 5/8 z³ - 1/2 z⁴ + 1/12 z⁵ - 2/(3z), factorized so as never to round below 0.
    far = (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)
