"""The fixed-lag ensemble Kalman smoother (Evensen and van Leeuwen 2000, Mon. Wea. Rev. 128).

The last few states are appended to the ensemble as further columns, which lie where their variables do. Any analysis,
localized or not, then updates them by their covariances with the new observations. A state is finished once ``LAG``
later times with observations have done so, and so a gap in the record does not use up its lag.

The memory holds only those few states, and the members may be far fewer than the variables.
"""

from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import mean_and_anomalies
from nenkf_dask.prediction.interface import Record, Smoothed, Smoother, Step

LAG = 10
LONGEST_WINDOW = 100  # In a longer gap, the oldest state is finished early.


def window_for(has_observations: Array) -> int:
    """Count the most states that are unfinished at a time, from a mask (cycles,) of the times with observations."""
    so_far = np.cumsum(has_observations)
    finished_at = np.searchsorted(so_far, so_far + LAG)
    return int(min(LONGEST_WINDOW, np.max(finished_at - np.arange(len(so_far))) + 1))


def never_wider(before: Array, after: Array) -> Array:
    """Shrink each column of ``after`` (members, columns) that has more spread than it had ``before`` an analysis.

    Observations cannot make a state less certain. A filter that inflates by itself would widen it again in each cycle.
    """
    mean, anomalies = mean_and_anomalies(after)
    old_spread = before.std(axis=0)
    new_spread = after.std(axis=0)
    shrinkage = np.divide(old_spread, new_spread, out=np.ones_like(mean), where=new_spread > old_spread)
    return mean + shrinkage * anomalies


class FixedLag(Smoother):
    """With a window of one state it smooths nothing, and gives the filter's own analyses."""

    @staticmethod
    def shapes(record: Record) -> dict[str, tuple[int, ...]]:
        return {
            "states": (record.members, record.window, record.size),  # from the oldest that is unfinished on
            "updates": (record.window,),  # that each of those has had
            "oldest": (),  # the cycle of the first
        }

    def _count(self, cycle: int) -> int:
        """Count the unfinished states before a cycle."""
        return cycle - int(self.memory["oldest"])

    def past(self, cycle: int) -> Array | None:
        count = self._count(cycle)
        return self.memory["states"][:, :count].reshape(self.record.members, -1) if count else None

    def add(self, step: Step) -> list[Smoothed]:
        record = self.record
        states = self.memory["states"]
        updates = self.memory["updates"]
        count = self._count(step.cycle)
        before = self.past(step.cycle)
        if before is not None and step.past is not None:
            after = never_wider(before, step.past).reshape(record.members, count, record.size)
            after[..., record.masked] = states[:, :count, record.masked]
            states[:, :count] = after
        updates[:count] += step.has_observations
        states[:, count] = step.members
        updates[count] = 0
        finished = int(np.count_nonzero(updates[:count] >= LAG))
        is_full = count + 1 == record.window
        return self._take_oldest(max(finished, 1) if is_full else finished)

    def finish(self, members: Array) -> Iterator[Smoothed]:
        yield from self._take_oldest(self._count(self.record.cycles))

    def _take_oldest(self, count: int) -> list[Smoothed]:
        memory = self.memory
        oldest = int(memory["oldest"])
        finished = [Smoothed(oldest + k, memory["states"][:, k].copy()) for k in range(count)]
        memory["states"][...] = np.roll(memory["states"], -count, axis=1)
        memory["updates"][...] = np.roll(memory["updates"], -count)
        memory["oldest"][...] = oldest + count
        return finished
