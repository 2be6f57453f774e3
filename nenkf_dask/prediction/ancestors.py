"""The smoother of a particle filter, which traces each last particle's ancestors (Kitagawa 1996).

A particle and its ancestors are one trajectory of the model, drawn in the light of all the observations. Each
resampling ends some of the lines, so far back the trajectories share a few ancestors, and their spread is too small.
If the shares p of the trajectories pass through each ancestor, the *effective number* of ancestors is ``1 / Σ p²``.
"""

from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.prediction.interface import Record, Smoothed, Smoother, Step


class Ancestors(Smoother):
    @staticmethod
    def shapes(record: Record) -> dict[str, tuple[int, ...]]:
        return {"particles": (record.cycles, record.members, record.size), "ancestors": (record.cycles, record.members)}

    def add(self, step: Step) -> list[Smoothed]:
        self.memory["particles"][step.cycle] = step.members
        self.memory["ancestors"][step.cycle] = step.ancestors
        return []

    def finish(self, members: Array) -> Iterator[Smoothed]:
        N = self.record.members
        lines = np.arange(N)  # each trajectory's particle after the resampling of cycle k
        for k in reversed(range(self.record.cycles)):
            particles = self.memory["particles"][k, lines]
            lines = self.memory["ancestors"][k, lines].astype(int)
            shares = np.bincount(lines) / N
            yield Smoothed(k, particles, effective_ancestors=1 / float(shares @ shares))
