"""Random rotations of an ensemble that keep its mean and covariance (Sakov and Oke 2008).

A square-root filter tends to gather its members in a clump with a few outliers. Mixing them undoes that.
"""

from functools import lru_cache

import numpy as np

from nenkf_dask.arrays import Array


@lru_cache(maxsize=1)
def helmert_basis(members: int) -> Array:
    """Return orthonormal rows (members, members), of which the first is constant."""
    basis = np.zeros((members, members))
    for row in range(members):
        if row == 0:
            basis[row] = 1 / np.sqrt(members)
        else:
            basis[row, :row] = 1 / np.sqrt(row * (row + 1))
            basis[row, row] = -row / np.sqrt(row * (row + 1))
    return basis


def draw_rotation(rng: np.random.Generator, members: int) -> Array:
    """Draw an orthogonal Q (members, members) with ``Q 1 = 1``, uniformly. ``Q @ ensemble`` rotates.

    Q takes a fixed basis to a random one. Both begin with the constant vector, so the mean stays where it is.
    """
    fixed = helmert_basis(members)
    vectors = np.vstack([fixed[0], rng.standard_normal((members - 1, members))])
    orthonormal, triangle = np.linalg.qr(vectors.T)
    random = orthonormal * np.sign(triangle.diagonal())  # With these signs, it is what Gram-Schmidt gives.
    return random @ fixed
