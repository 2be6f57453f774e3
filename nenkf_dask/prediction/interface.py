"""What a smoother is: it follows a filter through the record, and corrects each state by later observations.

    for each cycle:
        the filter forecasts, and analyses its members together with smoother.past(cycle)
        smoother.add(the Step)          It may hand back states that are finished.
    smoother.finish(the last members)   It hands back all the others.

A smoother remembers nothing but its ``memory``, which the checkpoints hold.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from nenkf_dask.arrays import Array


@dataclass(frozen=True)
class Record:
    """These sizes describe a filter's way through the record."""

    cycles: int
    members: int
    size: int  # of the state that is reported
    columns: int  # that an analysis updates: those, then any further variables, and then perhaps the noise
    window: int  # the most states that a fixed lag keeps at a time
    masked: Array  # the columns that are never updated


@dataclass(frozen=True)
class Step:
    """This is what a filter did in one cycle. A field that its kind of filter does not have is None."""

    cycle: int
    has_observations: bool
    members: Array  # (members, size), from which the next forecast starts
    forecast: Array | None = None  # (members, columns)
    analysis: Array | None = None  # (members, columns), before inflation and the bounds
    past: Array | None = None  # the smoother's past states after the analysis
    inflation: float = 1.0  # that was applied after the analysis
    ancestors: Array | None = None  # (members,): the forecast's member of which each new one is a copy


@dataclass(frozen=True)
class Smoothed:
    cycle: int
    members: Array  # (members, size)
    effective_ancestors: float = math.nan  # of particles, of which many may be copies of one


class Smoother(ABC):
    """Its ``memory`` has the arrays of :meth:`shapes`, which begin as zeros and are changed in place."""

    def __init__(self, record: Record, memory: dict[str, Array]) -> None:
        self.record = record
        self.memory = memory

    @staticmethod
    @abstractmethod
    def shapes(record: Record) -> dict[str, tuple[int, ...]]:
        """Return the shape of each array of the memory."""

    def past(self, cycle: int) -> Array | None:
        """Return further columns (members, any) for this cycle's analysis to update, if there are any."""
        return None

    @abstractmethod
    def add(self, step: Step) -> list[Smoothed]:
        """Take note of a cycle, and return the states that no later observation will change."""

    @abstractmethod
    def finish(self, members: Array) -> Iterator[Smoothed]:
        """Yield the states that are left, given the filter's ``members`` (members, size) at the record's end."""
