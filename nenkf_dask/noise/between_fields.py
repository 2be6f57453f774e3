"""Correlations between the fields, for a structure that treats each field alike: ``Σᵢⱼ = σᵢ σⱼ (C ⊗ K)ᵢⱼ``.

K is the structure's correlation between the cells, and C that between the fields. ``correlations`` lists the entries of
C above its diagonal, row by row. The root of ``C ⊗ K`` is ``C^(1/2) ⊗ K^(1/2)``, so the draws are mixed across the
fields at each cell, and then coloured as if the fields were independent.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Setting
from nenkf_dask.noise.dense import CORRELATION, contradiction, correlation_matrix, pairs, symmetric_root
from nenkf_dask.space.interface import Space

CORRELATIONS = Setting("correlations", CORRELATION, length=pairs, one_for_all=True, optional=True, among_fields=True)


def mixed(draws: Array, space: Space, correlations: Array | None) -> Array:
    """Return ``(C^(1/2) ⊗ I) z`` for each row z of ``draws`` (rows, size). Without ``correlations``, C is I."""
    if correlations is None:
        return draws
    root = _root(space.fields, np.asarray(correlations, float).tobytes())
    by_field = draws.reshape(len(draws), space.fields, space.cells)
    return (root @ by_field).reshape(draws.shape)


@lru_cache(maxsize=1024)
def _root(fields: int, correlations: bytes) -> Array:
    """Return ``C^(1/2)`` (fields, fields). The correlations come as bytes, by which the root can be remembered."""
    return symmetric_root(correlation_matrix(fields, np.frombuffer(correlations)))


def fault(space: Space, correlations: Array, **other_settings: Any) -> str:
    """Say if no correlation matrix has these ``correlations`` (pairs,), which can happen from three fields on."""
    return contradiction(space.fields, correlations)
