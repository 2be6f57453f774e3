"""Bounds on the state, such as a concentration's 0, which a Gaussian analysis knows nothing of."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array


@dataclass(frozen=True)
class Bounds:
    """Both arrays are (size,), and may be infinite."""

    lower: Array
    upper: Array

    def clip(self, states: Array) -> None:
        """Move what lies beyond a bound onto it, in place. That shifts the mean a little, and narrows the spread."""
        np.clip(states, self.lower, self.upper, out=states)

    def only_for(self, variables: Array) -> "Bounds":
        """Return the same bounds for the variables that this mask (size,) marks, and none for the others."""
        return Bounds(np.where(variables, self.lower, -np.inf), np.where(variables, self.upper, np.inf))
