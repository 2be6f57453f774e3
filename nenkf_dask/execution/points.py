"""Grid points without an estimate: one task from start to end."""

import numpy as np
from distributed import Future

from nenkf_dask.execution import tasks
from nenkf_dask.execution.supply import Supply
from nenkf_dask.execution.unit import Job, Unit
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.store.writer import Results


class Points(Unit):
    """Some points of one variant. ``wanted`` marks the (repeats, points) that are still to run."""

    def __init__(self, job: Job, supply: Supply, points: Array, repeats: Array, wanted: Array) -> None:
        super().__init__(job, supply)
        self.points, self.repeats, self.wanted = points, repeats, wanted
        self.runs = job.ledger.numbers(points, repeats[:, None])

    def finished(self) -> bool:
        """Whether every run has ended."""
        return not self.wanted.any()

    async def advance(self, block: Future, truths: dict[int, tasks.Truth]) -> None:
        """Run the task."""
        ledger, cycles = self.job.ledger, self.system.cycles
        for row, repeat in enumerate(self.repeats):
            if truths[repeat].failure:
                ledger.fail(self.runs[row, self.wanted[row]], truths[repeat].failure, cycles)
                self.wanted[row] = False
        if (rows := self.wanted.any(axis=1)).any():
            settings, runs = ledger.plan.settings_at(self.supply.variant, self.points), self.runs[self.wanted]
            arguments = block, settings, self.repeats[rows].tolist(), self.wanted[rows]
            values, seconds = await self.job.pool.call("grid-point", tasks.run_points, *arguments)
            ledger.record(Results(runs, values), len(runs) * cycles)
            self.measured(seconds, len(runs) * cycles, 1)
            self.wanted[:] = False

    async def give_up(self, reason: str) -> None:
        """Find the point at fault by halving, so that it alone is marked."""
        if len(self.points) == 1:
            self.job.ledger.fail(self.runs[self.wanted], reason, self.system.cycles)
        else:
            for half in np.array_split(np.arange(len(self.points)), 2):
                await Points(self.job, self.supply, self.points[half], self.repeats, self.wanted[:, half]).run()
        self.wanted[:] = False
