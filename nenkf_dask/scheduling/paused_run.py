"""The checkpoint of one plain filter's run: a grid point's, or that of a posterior's draw."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.simulation.state import FilterStates


@dataclass(frozen=True)
class PausedRun:
    """A run between two tasks."""

    cycle: int  # the next one
    truth_digest: str  # of the nature run that it has been following
    states: FilterStates  # of one filter, as (1, ...)

    def checkpoint(self) -> dict[str, Array]:
        """Its arrays, by name."""
        arrays = {f"state.{name}": array for name, array in self.states.arrays().items()}
        return arrays | {"cycle": np.array(self.cycle), "truth": np.array(self.truth_digest)}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> Self:
        """The reverse of :meth:`checkpoint`."""
        return cls(int(arrays["cycle"]), str(arrays["truth"]), FilterStates.from_arrays(named_under("state.", arrays)))


def named_under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """The arrays whose names begin with ``prefix``, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
