"""The kernel of ``nenkf_dask.filters.rotation``."""

import math
from typing import NamedTuple

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper
from nenkf_dask.compiled.lanes import fma, load, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded
from nenkf_dask.compiled.linalg import dot_rows, multiply
from nenkf_dask.compiled.random import ROTATION, fill_normal, open_stream
from nenkf_dask.filters.rotation import helmert_basis


class Rotation(NamedTuple):
    """Three matrices (members, padded members). The two bases are orthonormal rows, of which the first is constant."""

    matrix: Array  # It multiplies an ensemble from the right, since the members are columns here.
    random_basis: Array
    fixed_basis: Array

    @classmethod
    def allocate(cls, members: int) -> "Rotation":
        rotation = cls(*aligned_zeros(3, members, padded(members)))
        rotation.fixed_basis[:, :members] = helmert_basis(members)
        return rotation


@helper
def draw_rotation(rotation: Rotation, key: Array, cycle: int) -> None:
    basis = rotation.random_basis
    members, width = basis.shape
    fill_normal(open_stream(key, ROTATION, cycle), basis[1:], members - 1, members)
    for j in range(0, width, LANES):
        store(basis, 0, j, load(rotation.fixed_basis, 0, j))
    for i in range(members):  # modified Gram-Schmidt
        scale = 1.0 / math.sqrt(dot_rows(basis, i, basis, i))
        for j in range(0, width, LANES):
            store(basis, i, j, scale * load(basis, i, j))
        for k in range(i + 1, members):
            overlap = dot_rows(basis, i, basis, k)
            for j in range(0, width, LANES):
                store(basis, k, j, fma(-overlap, load(basis, i, j), load(basis, k, j)))
    multiply(rotation.matrix, rotation.fixed_basis.T, basis, members, members, members, 1.0)
