"""Runs of the model beside a filter, without analyses: forecasts from its analyses, and a free run for the climate.

They work on copies of the ensembles and draw from streams of their own, so they change no bit of the filter. One that
blows up makes its score NaN. A model that raises an exception in one fails the run, as it does anywhere else.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import aligned_zeros
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING
from nenkf_dask.observations.measuring import DistributionError, Measuring
from nenkf_dask.scores import climate, forecasts
from nenkf_dask.scores.climate import CLIMATE, Bins
from nenkf_dask.scores.forecasts import FORECASTS
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.stacking import StackedOperator
from nenkf_dask.simulation.state import BatchParts, Group, members_of
from nenkf_dask.streams import CyclePurpose, Purpose

_FREE_RUN = "free_run"  # the name of its ensembles among a filter's extras


@dataclass(frozen=True)
class _Place:
    """One group of a batch, with what its side runs need. The arrays are views with a row for each filter."""

    filters: Group
    data: RepeatData
    totals: Array  # of the side run's score
    key: Array  # of the side run's random streams

    def beside(self, ensembles: Array, is_running: Array) -> Group:
        """Make a group with the filters' settings and a copy of ``ensembles``, which runs where the mask says so."""
        own = aligned_zeros(*ensembles.shape)
        own[...] = ensembles
        status = np.where(is_running, RUNNING, DIVERGED).astype(np.int8)
        filters = self.filters
        texts = np.full(len(status), "", object)
        return Group(self.key, filters.settings, own, status, texts, filters.last_cycle.copy(), filters.folders)

    def pass_on_failures(self, side_run: Group, cycle: int, where: str) -> None:
        """Fail the filters whose side run has failed, as if that had happened in the filters' ``cycle``."""
        for f in np.flatnonzero(side_run.status == FAILED).tolist():
            self.filters.stop(f, FAILED, f"In {where}: {side_run.reason[f]}")
            self.filters.last_cycle[f] = cycle
            side_run.stop(f, DIVERGED)


def _places(parts: BatchParts, score: str, keys: Array) -> list[_Place]:
    """``keys`` is (repeats, groups, 2), as the filters' own are."""
    return [
        _Place(group, parts.data[index[0]], parts.states.totals[score][index], key)
        for (index, group), key in zip(parts.groups(), keys.reshape(-1, 2), strict=True)
    ]


class LeadForecasts:
    """The forecasts of ``output.leads``. ``keys_for`` gives the keys of a purpose's streams."""

    def __init__(self, parts: BatchParts, forecaster: Forecaster, keys_for: Callable[[Purpose], Array]) -> None:
        system = parts.system
        assert system.leads is not None
        self._system = system
        self._leads = system.leads.cycles
        self._starts = system.leads.starts(system.spinup, system.cycles)
        self._forecaster = forecaster
        self._operator = StackedOperator(system)
        self._measuring = Measuring(system.distribution)
        self._places = _places(parts, FORECASTS.name, keys_for(Purpose.LEAD_FORECASTS))

    def next_pause(self, cycle: int) -> int:
        """Return the number of cycles after which the next forecast starts, for filters that are before ``cycle``."""
        later = self._starts[len(range(self._starts.start, cycle, self._starts.step)) :]
        return later[0] + 1 if later else self._system.cycles

    def follow(self, cycles: range) -> None:
        """Make and verify a forecast, if one starts from the last of the cycles that the filters have just run."""
        if cycles[-1] in self._starts:
            for place in self._places:
                self._forecast(place, cycles[-1])

    def _forecast(self, place: _Place, start: int) -> None:
        data = place.data
        forecast = place.beside(place.filters.ensembles, place.filters.status == RUNNING)
        self._forecaster.prepare(forecast, is_first_cycle=False)
        for lead in range(1, self._leads[-1] + 1):
            cycle = start + lead
            self._forecaster.forecast(forecast, cycle, int(data.steps[cycle]), float(data.times[cycle]))
            if lead in self._leads:
                place.totals[:, self._leads.index(lead)] += self._verified(forecast, data, cycle)
        place.pass_on_failures(forecast, start, f"the forecast from cycle {start}")

    def _verified(self, forecast: Group, data: RepeatData, cycle: int) -> Array:
        """Return the sums (filters, 4) of the forecasts that have reached a cycle. They are NaN where one is lost."""
        system = self._system
        sums = np.full((len(forecast.status), 4), np.nan)
        if data.truth is not None:
            for f in forecast.running:
                ensemble = members_of(forecast.ensembles[f, system.scored_variables], system.members)
                if not has_blown_up(ensemble):
                    sums[f] = forecasts.sums(ensemble, data.truth[cycle, system.scored_variables])
            return sums
        observations = data.observations[cycle]
        for f, predicted in self._operator.observe(forecast, float(data.times[cycle])).items():
            if not has_blown_up(predicted[:, ~np.isnan(observations)]):
                try:
                    sums[f] = self._against_observations(predicted, forecast, f, data, cycle)
                except DistributionError as error:
                    forecast.stop(f, FAILED, error.failure)
        return sums

    def _against_observations(self, predicted: Array, forecast: Group, f: int, data: RepeatData, cycle: int) -> Array:
        """Verify filter f's forecast. Errors that are not Gaussian are drawn for each member, for all the scores."""
        system = self._system
        observations = data.observations[cycle]
        at = data.circumstances(system, forecast.settings[f], cycle)
        rng = streams.cycle_generator(forecast.key, CyclePurpose.ANALYSIS_SEED, cycle)
        if system.distribution.is_plain_gaussian:
            return forecasts.sums(predicted, observations, at.scale, rng.standard_normal(predicted.shape))
        if system.network.is_logarithmic:
            predicted = np.exp(predicted)
            observations = np.exp(observations)
        ensemble = self._measuring.draw(np.where(np.isnan(observations), 1.0, predicted), at, rng)
        return forecasts.sums(ensemble, self._measuring.as_reported(observations))


class FreeRuns:
    """The free runs of ``output.climate``. Each starts from its filter's first ensemble, and keeps pace with it."""

    def __init__(self, parts: BatchParts, forecaster: Forecaster, keys_for: Callable[[Purpose], Array]) -> None:
        system = parts.system
        self._system = system
        self._forecaster = forecaster
        parts.states.extras.setdefault(_FREE_RUN, parts.states.ensembles.copy())
        self._places = _places(parts, CLIMATE.name, keys_for(Purpose.CLIMATE))
        self._truths = {id(data): self._truth_by_field(data) for data in parts.data}
        self._bins = {name: Bins.of_truth(truth[system.spinup :]) for name, truth in self._truths.items()}

    def _truth_by_field(self, data: RepeatData) -> Array:
        """Return the scored variables of the truth, as (cycles, fields, cells)."""
        system = self._system
        assert data.truth is not None
        return data.truth[: system.cycles, system.scored_variables].reshape(system.cycles, system.sizes.fields, -1)

    def next_pause(self, cycle: int) -> int:
        return self._system.cycles

    def follow(self, cycles: range) -> None:
        """Take the free runs through the cycles that the filters have just run, and count their values."""
        for place in self._places:
            self._run(place, cycles)

    def _run(self, place: _Place, cycles: range) -> None:
        system = self._system
        filters = place.filters
        data = place.data
        free = place.beside(filters.extras[_FREE_RUN], ~np.isnan(place.totals[:, 0, climate.MODEL, 0]))
        self._forecaster.prepare(free, is_first_cycle=cycles.start == 0)
        for cycle in cycles:
            free.status[(filters.status != RUNNING) & (filters.last_cycle <= cycle)] = DIVERGED
            self._forecaster.forecast(free, cycle, int(data.steps[cycle]), float(data.times[cycle]))
            place.pass_on_failures(free, cycle, "the free run for the climate")
            if cycle >= system.spinup:
                self._count(place, free, cycle)
        filters.extras[_FREE_RUN][...] = free.ensembles

    def _count(self, place: _Place, free: Group, cycle: int) -> None:
        system = self._system
        bins = self._bins[id(place.data)]
        place.totals[:, :, climate.CENTRES] = bins.centres
        place.totals[:, :, climate.TRUTH] += bins.counts(self._truths[id(place.data)][cycle])
        for f in free.running:
            values = free.ensembles[f, system.scored_variables, : system.members]
            if has_blown_up(values):
                place.totals[f, :, climate.MODEL] = np.nan
                free.stop(f, DIVERGED)
            else:
                place.totals[f, :, climate.MODEL] += bins.counts(values.reshape(system.sizes.fields, -1))


SIDE_RUNS: dict[str, type[LeadForecasts | FreeRuns]] = {FORECASTS.name: LeadForecasts, CLIMATE.name: FreeRuns}
