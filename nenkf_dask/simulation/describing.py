"""Describe one time's ensemble for a prediction: the state, and a new observation of it with its error."""

from dataclasses import replace

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array, named_under
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import LoggedError
from nenkf_dask.methods.calls import failure_of
from nenkf_dask.observations.measuring import Circumstances, Measuring
from nenkf_dask.prediction.mixture import Marginals, quantiles_of_members, sample_levels, values_at
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.streams import CyclePurpose


class OperatorFailedError(LoggedError):
    """The operator has raised an exception for a smoothed state or a forecast."""


class Describer:
    """It fills the arrays that one run hands on, for the filter with this settings vector and this ``key``."""

    def __init__(self, system: System, data: RepeatData, settings: Array, key: Array, arrays: dict[str, Array]) -> None:
        assert system.prediction is not None
        extent = system.prediction.extent
        self._system = system
        self._data = data
        self._settings = settings
        self._state = Marginals.from_arrays(named_under("state.", arrays))
        self._observed = Marginals.from_arrays(named_under("observed.", arrays))
        self._paths = arrays["paths"]
        self._is_alone = extent.draws == 1
        self._observe = replace(system.network, is_logarithmic=False).observer()
        self._measuring = Measuring(system.distribution)
        self._copies = extent.new_observations // extent.members

        # All times have the same random numbers, which keeps the bands smooth.
        rng = streams.cycle_generator(key, CyclePurpose.DESCRIPTION, 0)
        self._levels = sample_levels(extent.draws, extent.levels, rng)
        self._path_members = rng.permutation(extent.members)[: extent.paths_per_run]
        self._errors = _evenly_spread_normals(extent.new_observations, rng)
        self._key = key

    def __call__(self, cycle: int, members: Array) -> None:
        """Describe ``members`` (members, size). It raises a LoggedError if a user's function fails."""
        state = self._state
        state.mean[cycle] = members.mean(axis=0)
        state.variance[cycle] = members.var(axis=0, ddof=1)
        state.sample[cycle] = quantiles_of_members(members) if self._is_alone else values_at(members, self._levels)
        self._paths[:, cycle] = members[self._path_members]
        if self._measuring.has("draw"):
            self._describe_observation(cycle, members)

    def _describe_observation(self, cycle: int, members: Array) -> None:
        """A column stays NaN if any member's prediction of it is not a number."""
        at = self._data.circumstances(self._system, self._settings, cycle)
        predicted = self._predicted(members, at)
        is_known = np.isfinite(predicted).all(axis=0)
        predicted = np.where(is_known, predicted, 1.0)
        copies = np.tile(predicted, (self._copies, 1))
        if self._system.distribution.is_plain_gaussian:  # Its moments need no draws.
            new = copies + at.scale * self._errors[:, None]
            mean = predicted.mean(axis=0)
            variance = predicted.var(axis=0, ddof=1) + at.scale**2
        else:
            new = self._measuring.draw(copies, at, streams.cycle_generator(self._key, CyclePurpose.DESCRIPTION, 1))
            mean = new.mean(axis=0)
            variance = new.var(axis=0, ddof=1)
        observed = self._observed
        observed.mean[cycle] = np.where(is_known, mean, np.nan)
        observed.variance[cycle] = variance
        observed.sample[cycle] = values_at(new, self._levels)

    def _predicted(self, members: Array, at: Circumstances) -> Array:
        try:
            return self._observe(members, at.time, self._settings)
        except (Exception, SystemExit) as error:
            cause = failure_of(error, self._system.network.function)
            raise OperatorFailedError(f"The operator failed at time {at.time:.10g}: {cause}") from None


def _evenly_spread_normals(count: int, rng: np.random.Generator) -> Array:
    """Draw one standard normal number from each of ``count`` equally likely intervals, in a random order."""
    from scipy.special import ndtri  # It is slow to import.

    return ndtri((rng.permutation(count) + rng.uniform(0.001, 0.999, count)) / count)
