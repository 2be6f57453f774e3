"""What the filters of one repeat are given: times, observations, perhaps the truth, and their first ensemble."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.experiment import streams
from nenkf_dask.experiment.inputs import Measurements
from nenkf_dask.experiment.nature import Nature
from nenkf_dask.experiment.system import System
from nenkf_dask.kernels.arrays import Array


@dataclass(frozen=True)
class Course:
    """The data of one repeat, by cycle."""

    steps: Array  # of the forecast model since the cycle before; 0 for the first
    times: Array
    observations: Array
    truth: Array  # no rows with a user's observations; it may go on past the last cycle

    @classmethod
    def measured(cls, system: System, data: Measurements) -> "Course":
        """From a user's observations."""
        used, times = slice(system.cycles), data.times[0] + data.elapsed
        return cls(data.steps(system.model.dt)[used], times[used], data.values[used], np.zeros((0, 0)))

    @classmethod
    def twin(cls, system: System, nature: Nature, truth: Array, repeat: int) -> "Course":
        """Observe a nature run."""
        generator = streams.generator(system.seed, repeat, streams.OBSERVATION_ERROR)
        observations = generator.standard_normal((system.cycles, len(system.observed)))
        if system.correlation is not None:
            observations = observations @ np.linalg.cholesky(system.correlation).T
        observations *= system.error_std
        observations += truth[: system.cycles, system.observed]
        interval = nature.steps * nature.model.dt
        steps = np.full(system.cycles, round(interval / system.model.dt))
        steps[0] = 0
        return cls(steps, np.arange(system.cycles) * interval, observations, truth)

    def first_ensemble(self, system: System, repeat: int, inner_filter: int) -> Array:
        """The members at the first observation time, as (variables, members)."""
        generator = streams.generator(system.seed, repeat, streams.FIRST_ENSEMBLE, inner_filter)
        model, members = system.model, system.members
        if system.initial is not None:
            mean, std = (np.pad(values, (0, model.variables - model.size))[:, None] for values in system.initial)
            return mean + std * generator.standard_normal((model.variables, members))
        if system.initial_spread is not None:
            return self.truth[0][:, None] + system.initial_spread * generator.standard_normal(
                (model.variables, members)
            )
        # One state from the later half of each of ``members`` equal stretches keeps them apart, and from the start.
        stretch = len(self.truth) // members
        return self.truth[np.arange(members) * stretch + generator.integers(stretch // 2, stretch, members)].T
