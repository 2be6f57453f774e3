"""The checkpoint of one plain filter's run: a grid point's, or one that a strategy asked for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, named_under, under
from nenkf_dask.simulation.state import FilterStates


@dataclass(frozen=True)
class PausedRun:
    """A run between two tasks."""

    cycle: int  # the next one
    truth_digest: str  # of the nature run that it has been following
    states: FilterStates  # of one filter, as (1, ...)

    def checkpoint(self) -> dict[str, Array]:
        arrays = under("state.", self.states.arrays())
        return arrays | {"cycle": np.array(self.cycle), "truth": np.array(self.truth_digest)}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> Self:
        return cls(int(arrays["cycle"]), str(arrays["truth"]), FilterStates.from_arrays(named_under("state.", arrays)))
