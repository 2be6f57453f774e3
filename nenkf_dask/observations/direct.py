"""Each observation measures one state variable."""

from nenkf_dask.arrays import Array
from nenkf_dask.observations.interface import Operator


def observe(x: Array, sites: Array) -> Array:
    """Map states (rows, size) to (rows, observations)."""
    return x[:, sites]


DIRECT = Operator(name="direct", observe=observe)
