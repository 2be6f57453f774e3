"""The fixed-lag ensemble Kalman smoother (Evensen and van Leeuwen 2000, Mon. Wea. Rev. 128).

The last few states are appended to the ensemble as further columns, which lie where their variables do. Any analysis,
localized or not, then updates them by their covariances with the new observations. A state is finished once ``LAG``
later times with observations have done so, and so a gap in the record does not use up its lag.

Most of an old state's covariance with new observations is chance, and ten such updates would spoil it. So a *probe*
of random numbers is appended too, which the analysis can move only by chance. Let c be the mean square of the probe's
shift, and m that of a state's, each in its own standard deviations. The share ``w = 1 - c / m`` of that update is then
real. The state's mean takes w of it and its variance w², with which its spread still matches its error.

The memory holds only those few states, and the members may be far fewer than the variables.
"""

import math
from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import mean_and_anomalies
from nenkf_dask.prediction.interface import Record, Smoothed, Smoother, Step

LAG = 10
_PROBE_COLUMNS = 32  # at least
_ROUNDING = 1e-12
LONGEST_WINDOW = 100  # In a longer gap, the oldest state is finished early.


def window_for(has_observations: Array) -> int:
    """Count the most states that are unfinished at a time, from a mask (cycles,) of the times with observations."""
    so_far = np.cumsum(has_observations)
    finished_at = np.searchsorted(so_far, so_far + LAG)
    return int(min(LONGEST_WINDOW, np.max(finished_at - np.arange(len(so_far))) + 1))


def mean_square_shift(before: Array, after: Array) -> float:
    """Measure how far an analysis has moved the mean of (members, columns), over the columns that have a spread."""
    variance = before.var(axis=0)
    varies = variance > _ROUNDING**2 * np.mean(before**2, axis=0)
    shift = after.mean(axis=0) - before.mean(axis=0)
    return float(np.mean(shift[varies] ** 2 / variance[varies])) if varies.any() else 0.0


def real_part(before: Array, after: Array, chance: float) -> Array:
    """Return a state (members, columns) with only that part of its update which exceeds a shift by ``chance``.

    Its variance never grows. A filter that inflates by itself would otherwise widen it again in each cycle.
    """
    shift = mean_square_shift(before, after)
    w = 1 - chance / shift if shift > chance else 0.0
    old_mean = before.mean(axis=0)
    new_mean, anomalies = mean_and_anomalies(after)
    old_variance = before.var(axis=0)
    new_variance = after.var(axis=0)
    variance = old_variance - w**2 * np.maximum(old_variance - new_variance, 0.0)
    ratio = np.divide(variance, new_variance, out=np.ones_like(variance), where=new_variance > 0)
    return old_mean + w * (new_mean - old_mean) + np.sqrt(ratio) * anomalies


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

    def _probe(self, cycle: int) -> Array:
        """Return some made-up states (members, states, size). They need only be unrelated to the members."""
        record = self.record
        shape = (record.members, math.ceil(_PROBE_COLUMNS / record.size), record.size)
        return np.random.default_rng(cycle).standard_normal(shape)

    def past(self, cycle: int) -> Array | None:
        count = self._count(cycle)
        if count == 0:
            return None
        return np.hstack([self.memory["states"][:, :count], self._probe(cycle)]).reshape(self.record.members, -1)

    def _update(self, step: Step, count: int) -> None:
        """Take up what the analysis has done to the ``count`` unfinished states."""
        assert step.past is not None
        record = self.record
        active = np.delete(np.arange(record.size), record.masked)
        states = self.memory["states"]
        analysed = step.past.reshape(record.members, -1, record.size)[..., active]
        probe = self._probe(step.cycle)[..., active]
        chance = mean_square_shift(probe.reshape(record.members, -1), analysed[:, count:].reshape(record.members, -1))
        for k in range(count):
            states[:, k, active] = real_part(states[:, k, active], analysed[:, k], chance)

    def add(self, step: Step) -> list[Smoothed]:
        record = self.record
        states = self.memory["states"]
        updates = self.memory["updates"]
        count = self._count(step.cycle)
        if count:
            self._update(step, count)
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
