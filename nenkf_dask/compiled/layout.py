"""The memory layout that kernels work on: rows padded with zeros to whole vectors, on cache-line boundaries."""

import math
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array

LANES = 8  # numbers per vector: one AVX-512 register, two AVX2 ones, four NEON ones
_NUMBER_BYTES = 8
_VECTOR_BYTES = LANES * _NUMBER_BYTES  # This is the length of a cache line too.


def padded(count: int) -> int:
    """Round ``count`` up to a multiple of ``LANES``, which is the length of a row that holds so many numbers."""
    return (count + LANES - 1) // LANES * LANES


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    address, _ = memory.__array_interface__["data"]
    bytes_to_next_line = -address % _VECTOR_BYTES
    start = bytes_to_next_line // _NUMBER_BYTES
    return memory[start : start + size].reshape(shape)


def kernel_ready(array: Any, dtype: Any = np.float64) -> Array:
    """Return an array, or a copy, of the one kind that kernels are compiled for: C-ordered, aligned and writable.

    An array that a worker has received over the network can be read-only, and numba would compile again for it.
    """
    return np.require(np.asarray(array), dtype, ("C_CONTIGUOUS", "ALIGNED", "WRITEABLE"))
