"""One posterior as the driver holds it: its generations, the runs that have yet to end, and its checkpoint."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.posterior import Generations
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.status import RUNNING
from nenkf_dask.scheduling.paused_run import PausedRun, named_under
from nenkf_dask.simulation import sampling
from nenkf_dask.simulation.sampling import Likelihoods

AT_MEAN = -1  # the key of the last run, which is at the posterior mean


@dataclass(frozen=True, order=True)
class Loss:
    """A filter run that diverged or failed. The earliest is kept, so that it does not depend on the tasks' order."""

    position: int  # among all the runs of the sampler
    status: int
    reason: str


@dataclass(eq=False)
class PosteriorRun:
    """One repeat at one point."""

    number: int  # in the store
    repeat: int
    generations: Generations
    pending: Array  # (runs,): which of the last generation's have yet to end
    first_loss: Loss | None = None
    truth_digest: str | None = None  # of the nature run that its filters have been following
    paused: dict[int, PausedRun] = field(default_factory=dict)  # long runs that have begun, by their rows

    @classmethod
    def start(cls, system: System, number: int, repeat: int) -> Self:
        """A run at its prior."""
        assert system.sampler is not None
        generations = sampling.first_generation(system.sampler, system.seed, repeat)
        return cls(number, repeat, generations, np.ones(system.sampler.runs_per_generation, bool))

    @classmethod
    def restore(cls, arrays: dict[str, Array], number: int, repeat: int) -> Self:
        """The reverse of :meth:`checkpoint`."""
        generations = Generations.from_arrays(named_under("sampler.", arrays))
        rows = {int(name.partition(".")[0]) for name in named_under("paused.", arrays)}
        paused = {row: PausedRun.restore(named_under(f"paused.{row}.", arrays)) for row in rows}
        first_loss = None
        if "loss.position" in arrays:
            first_loss = Loss(int(arrays["loss.position"]), int(arrays["loss.status"]), str(arrays["loss.reason"]))
        return cls(number, repeat, generations, arrays["pending"], first_loss, str(arrays["truth"]), paused)

    def checkpoint(self) -> dict[str, Array]:
        """Copies of all that the run needs in order to go on, even within a generation."""
        arrays = {f"sampler.{name}": array for name, array in self.generations.arrays().items()}
        arrays["sampler.log_likelihoods"] = self.generations.log_likelihoods.copy()  # The others never change.
        arrays["pending"] = self.pending.copy()
        arrays["truth"] = np.array(self.truth_digest)
        if self.first_loss:
            arrays |= {f"loss.{name}": np.array(value) for name, value in vars(self.first_loss).items()}
        for row, run in self.paused.items():
            arrays |= {f"paused.{row}.{name}": array for name, array in run.checkpoint().items()}
        return arrays

    @property
    def ended_runs(self) -> int:
        """Of the filter, in all generations."""
        return self.generations.log_likelihoods.size - int(self.pending.sum())

    def note(self, rows: Array, results: Likelihoods) -> None:
        """Take up the results of some runs of the last generation."""
        self.generations.log_likelihoods[-1, rows] = results.log_likelihood
        self.pending[rows] = False
        earlier_runs = self.generations.log_likelihoods[:-1].size
        for i in np.flatnonzero(results.status != RUNNING):
            loss = Loss(earlier_runs + int(rows[i]), int(results.status[i]), results.reason[i])
            self.first_loss = min(loss, self.first_loss or loss)

    def go_on_to(self, generations: Generations) -> None:
        """Begin a new generation."""
        self.generations = generations.copy()  # What comes from a worker may be read-only.
        self.pending[:] = True
