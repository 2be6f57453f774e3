"""All that filters need in order to go on from one cycle to the next. A checkpoint holds this."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord, named_under, under
from nenkf_dask.compiled.layout import aligned_zeros, kernel_ready, padded
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.status import RUNNING
from nenkf_dask.simulation.repeat_data import RepeatData


@dataclass(frozen=True)
class FilterStates(ArrayRecord):
    """Each array begins with the axes (repeats, filters).

    An ensemble is laid out for the compiled kernels: a row for each variable and then for each variable's noise, and
    a column for each member. The columns are padded to whole vectors, and the spare ones mean nothing.
    """

    ensembles: Array  # (repeats, filters, variables + size, padded members)
    status: Array
    reason: Array  # why a filter has stopped, as text; that of a failure goes on with its log
    last_cycle: Array  # that each filter began
    folders: Array  # what a program has left in each filter's folder, as the bytes of an archive
    totals: dict[str, Array]  # of each score
    own: dict[str, Array] = field(default_factory=dict)  # what a filter with a state keeps beside its ensemble
    extras: dict[str, Array] = field(default_factory=dict)  # what is kept for it, such as the states of a free run

    @classmethod
    def empty(cls, system: System, repeats: int, filters: int) -> Self:
        """Make room for filters that have no members yet."""
        shape = (repeats, filters)
        return cls(
            ensembles=aligned_zeros(*shape, system.model.variables + system.model.size, padded(system.members)),
            status=np.zeros(shape, np.int8),
            reason=np.full(shape, "", object),
            last_cycle=np.zeros(shape, np.intp),
            folders=np.full(shape, b"", object),
            totals={score.name: np.zeros(shape + score.total_shape(system.sizes)) for score in system.scores},
        )

    def with_totals_of(self, system: System) -> Self:
        """Give it a total for each of the system's scores. One that a checkpoint does not have is NaN."""
        totals = {}
        for score in system.scores:
            unknown = np.full(self.status.shape + score.total_shape(system.sizes), np.nan)
            totals[score.name] = self.totals.get(score.name, unknown)
        return replace(self, totals=totals)

    def arrays(self) -> dict[str, Array]:
        plain = {name: array for name, array in vars(self).items() if not isinstance(array, dict)}
        return plain | under("totals.", self.totals) | under("own.", self.own) | under("extras.", self.extras)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        plain = {name: array for name, array in arrays.items() if "." not in name}
        if "folders" not in plain:  # A checkpoint of format 1 has none.
            plain["folders"] = np.full(plain["status"].shape, b"", object)
        totals, own, extras = (named_under(prefix, arrays) for prefix in ("totals.", "own.", "extras."))
        return cls(**plain, totals=totals, own=own, extras=extras)


@dataclass(frozen=True)
class Group:
    """Filters with common random numbers. The arrays are views of :class:`FilterStates`, with a row for each filter."""

    key: Array  # of the random streams
    settings: Array
    ensembles: Array
    status: Array
    reason: Array
    last_cycle: Array
    folders: Array
    own: dict[str, Array] = field(default_factory=dict)
    extras: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of_one(cls, key: Array, settings: Array, ensembles: Array) -> "Group":
        """Start one filter outside any batch, from its settings vector and ``ensembles`` (1, rows, width)."""
        return cls(
            key=key,
            settings=kernel_ready(settings[None].copy()),
            ensembles=ensembles,
            status=np.zeros(1, np.int8),
            reason=np.full(1, "", object),
            last_cycle=np.zeros(1, np.intp),
            folders=np.full(1, b"", object),
        )

    @property
    def running(self) -> list[int]:
        return [f for f, status in enumerate(self.status.tolist()) if status == RUNNING]

    def only(self, f: int) -> "Group":
        """View one of the filters as a group of its own."""
        rows = {name: array[f : f + 1] for name, array in vars(self).items() if name not in ("key", "own", "extras")}
        return Group(self.key, **rows)

    def stop(self, f: int, status: int, reason: str = "") -> None:
        self.status[f] = status
        self.reason[f] = reason


@dataclass(frozen=True)
class BatchParts:
    """What a cycler works on. It changes the states in place."""

    system: System
    data: list[RepeatData]  # of each repeat
    settings: Array  # (repeats, filters, numbers)
    keys: Array  # (repeats, groups, 2): one group if a repeat has common random numbers, or else one for each filter
    states: FilterStates

    def groups(self) -> Iterator[tuple[tuple[int, slice], Group]]:
        """Yield each group, after its index into the axes (repeats, filters)."""
        repeats, groups, _ = self.keys.shape
        size = self.settings.shape[1] // groups
        for r, number in np.ndindex(repeats, groups):
            index = (r, slice(number * size, (number + 1) * size))
            rows = {name: array for name, array in vars(self.states[index]).items() if name != "totals"}
            yield index, Group(self.keys[r, number], self.settings[index], **rows)


def members_of(ensemble: Array, members: int) -> Array:
    """View an ensemble (..., rows, padded members) as the science has it: (..., members, rows)."""
    return ensemble[..., :members].mT
