"""Named arrays with the same leading axes. Dask pays for each array, so tasks exchange a few large ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nenkf_dask.kernels.arrays import Array

Table = dict[str, Array]


def stacked(rows: Sequence[Table]) -> Table:
    """With a new first axis."""
    return {name: np.array([row[name] for row in rows], order="C") for name in rows[0]}


def joined(parts: Sequence[Table], axis: int = 0) -> Table:
    """One after another along an axis."""
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def selected(table: Table, index: Any) -> Table:
    """Views of each array at one index."""
    return {name: array[index] for name, array in table.items()}
