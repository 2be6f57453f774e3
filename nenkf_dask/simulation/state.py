"""All that filters need in order to go on from one cycle to the next. A checkpoint holds this."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.experiment.systems.system import System

_TOTALS = "totals."


@dataclass(frozen=True)
class FilterStates(ArrayRecord):
    """Each array begins with the axes (repeats, filters).

    An ensemble is laid out for the compiled kernels: a row for each variable and then for each variable's noise, and
    a column for each member. The columns are padded to whole vectors, and the spare ones mean nothing.
    """

    ensembles: Array  # (repeats, filters, variables + size, padded members)
    status: Array
    reason: Array  # why a filter has stopped, as text
    last_cycle: Array  # that each filter began
    totals: dict[str, Array]  # of each score
    folders: Array  # what a program has left in each filter's folder, as the bytes of an archive

    @classmethod
    def empty(cls, system: System, repeats: int, filters: int) -> Self:
        """Before the first cycle, and with no members yet."""
        shape = (repeats, filters)
        return cls(
            ensembles=aligned_zeros(*shape, system.model.variables + system.model.size, padded(system.members)),
            status=np.zeros(shape, np.int8),
            reason=np.full(shape, "", object),
            last_cycle=np.zeros(shape, np.intp),
            totals={score.name: np.zeros(shape + score.total_shape(system.sizes)) for score in system.scores},
            folders=np.full(shape, b"", object),
        )

    def with_totals_of(self, system: System) -> Self:
        """With a total for each of the system's scores. One that a checkpoint does not have is NaN."""
        totals = {}
        for score in system.scores:
            unknown = np.full(self.status.shape + score.total_shape(system.sizes), np.nan)
            totals[score.name] = self.totals.get(score.name, unknown)
        return replace(self, totals=totals)

    def arrays(self) -> dict[str, Array]:
        """The arrays by name, with the totals as ``totals.NAME``."""
        own = {name: array for name, array in super().arrays().items() if name != "totals"}
        return own | {_TOTALS + name: total for name, total in self.totals.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """The reverse of :meth:`arrays`."""
        own = {name: array for name, array in arrays.items() if not name.startswith(_TOTALS)}
        totals = {name.removeprefix(_TOTALS): array for name, array in arrays.items() if name not in own}
        if "folders" not in own:  # A checkpoint of the first release has none.
            own["folders"] = np.full(own["status"].shape, b"", object)
        return cls(**own, totals=totals)


@dataclass(frozen=True)
class Snapshots(ArrayRecord):
    """Copies of the ensembles at some cycles, as (repeats, filters, cycles, size, padded members)."""

    forecasts: Array
    analyses: Array
    predicted: Array  # the forecasts through the operator, with a row for each observation in place of each variable


def members_of(ensemble: Array, members: int) -> Array:
    """A view of an ensemble (..., rows, padded members) as the science has it: (..., members, rows)."""
    return ensemble[..., :members].mT
