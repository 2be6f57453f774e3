"""Random rotations of an ensemble that keep its mean and covariance (Sakov and Oke 2008).

A square-root filter tends to gather its members in a clump with a few outliers. Mixing them undoes that.
"""

import math

from nenkf_dask.kernels.arrays import LANES, Array, aligned_zeros, padded
from nenkf_dask.kernels.jit import part
from nenkf_dask.kernels.lanes import fma, load, store
from nenkf_dask.kernels.linalg import dot_rows, multiply
from nenkf_dask.kernels.random import ROTATION, fill_normal, open_stream


def allocate_rotation(members: int) -> Array:
    """Three matrices: the rotation, a random basis, and Helmert's, a fixed one whose first row is constant."""
    memory = aligned_zeros(3, members, padded(members))
    for row in range(members):
        memory[2, row, : row or members] = 1 / math.sqrt(row * (row + 1) or members)
        if row:
            memory[2, row, row] = -row / math.sqrt(row * (row + 1))
    return memory


@part
def draw_rotation(memory: Array, key: Array, cycle: int) -> None:
    """Put in ``memory[0]`` an orthogonal Q with ``Q 1 = 1``, uniformly among all such."""
    rotation, basis, helmert = memory[0], memory[1], memory[2]
    members, width = basis.shape
    fill_normal(open_stream(key, ROTATION, cycle), basis[1:], members - 1, members)
    for j in range(0, width, LANES):
        store(basis, 0, j, load(helmert, 0, j))
    for i in range(members):  # modified Gram-Schmidt
        scale = 1.0 / math.sqrt(dot_rows(basis, i, basis, i))
        for j in range(0, width, LANES):
            store(basis, i, j, scale * load(basis, i, j))
        for k in range(i + 1, members):
            overlap = dot_rows(basis, i, basis, k)
            for j in range(0, width, LANES):
                store(basis, k, j, fma(-overlap, load(basis, i, j), load(basis, k, j)))
    multiply(rotation, helmert.T, basis, members, members, members, 1.0)
