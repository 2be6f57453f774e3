"""Each observation measures a field between its cells. It is the operator of ``observations.locations``."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array


@dataclass(frozen=True)
class Interpolation:
    """Both arrays are (observations, points around each)."""

    variables: Array
    weights: Array

    def observe(self, x: Array) -> Array:
        """Map states (rows, size) to (rows, observations)."""
        return np.sum(x[:, self.variables] * self.weights, axis=-1)
