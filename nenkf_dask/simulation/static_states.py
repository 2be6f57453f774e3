"""Make a filter's static states by a free run of its model, before its first cycle."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary, ref

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.experiment.systems.static_source import FreeRun
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.divergence import blown_up_variables, has_blown_up
from nenkf_dask.filters.static import STATIC_STATES
from nenkf_dask.filters.status import FAILED
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.simulation.forecasters import forecaster_of
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.state import FilterStates, Group, members_of
from nenkf_dask.streams import Purpose

_SETTLED = 1e-10  # States that differ by less than this share of their size have no covariance to speak of.


class _FreeRunError(Exception):
    """The free run gave no states that could be used. The message goes on from "The free run"."""


@dataclass(frozen=True)
class _Sample:
    """A free run's states, with all that they depend on beside the run itself."""

    model: BoundModel
    data: ref[RepeatData]  # A worker may drop a finished repeat's data.
    settings: Array
    states: Array


# The latest sample of each run and repeat in this process. An estimate starts filters in many tasks, all with one B.
_latest: WeakKeyDictionary[FreeRun, dict[int, _Sample]] = WeakKeyDictionary()


def add_static_states(system: System, data: Mapping[int, RepeatData], settings: Array, states: FilterStates) -> None:
    """Give new filters the states of a free run, if they need any. ``settings`` is (repeats, filters, numbers).

    The filters of a repeat that have the same model share one run. If it goes wrong, they have failed.
    """
    run = system.static
    if not isinstance(run, FreeRun):
        return
    system = replace(system, filter=replace(system.filter, members=run.members), initial=run.initial)
    sampled = states.extras[STATIC_STATES.name] = np.zeros((*states.status.shape, run.count, system.model.variables))
    for r, (repeat, repeat_data) in enumerate(data.items()):
        vectors, vector_of_filter = np.unique(_without_analysis(system, settings[r]), axis=0, return_inverse=True)
        for number, vector in enumerate(vectors):
            filters = vector_of_filter.ravel() == number
            try:
                sampled[r, filters] = _kept_or_sampled(system, run, repeat, repeat_data, vector)
            except _FreeRunError as error:
                states.status[r, filters] = FAILED
                states.reason[r, filters] = f"The free run for filter.static_states {error}"


def _without_analysis(system: System, settings: Array) -> Array:
    """Return settings (filters, numbers) with the prior's centre for θ, and with 0 for what only an analysis uses."""
    inner = system.filter
    settings = settings.copy()
    if system.unknowns:
        system.unknowns.put_theta(system.unknowns.prior.mean, settings)
    for owner in (inner.function, inner.inflation, inner.localization, inner.observation_std):
        if owner:
            settings[:, owner.places] = 0.0
    return settings


def _kept_or_sampled(system: System, run: FreeRun, repeat: int, data: RepeatData, settings: Array) -> Array:
    kept = _latest.get(run, {}).get(repeat)
    if kept and kept.model is system.model and kept.data() is data and np.array_equal(kept.settings, settings):
        return kept.states
    states = _sample(system, run, repeat, data, settings)
    _latest.setdefault(run, {})[repeat] = _Sample(system.model, ref(data), settings, states)
    return states


def _sample(system: System, run: FreeRun, repeat: int, data: RepeatData, settings: Array) -> Array:
    """Return the states (count, variables) of one free run. After the record's last time it goes back to the first."""
    model = system.model
    group = _first_group(system, repeat, data, settings)
    x, forcing = np.hsplit(members_of(group.ensembles[0], run.members), [model.variables])
    analysed = slice(None) if system.active is None else system.scored_variables  # The land keeps its spread.
    magnitude = abs(x[:, analysed]).max()
    forecaster = forecaster_of(system, group.settings)
    forecaster.prepare(group, is_first_cycle=True)
    taken = []
    for cycle in range(1, run.cycles + 1):
        row = 1 + (cycle - 1) % (system.observed_cycles - 1)
        forecaster.forecast(group, cycle, int(data.steps[row]), float(data.times[row]))
        if group.status[0] == FAILED:
            raise _FreeRunError(f"failed at its cycle {cycle}: {group.reason[0]}")
        if has_blown_up(x):
            raise _FreeRunError(
                f"blew up at its cycle {cycle}, in {blown_up_variables(x)}. Give the model a smaller dt or less "
                "noise. If it is stable only with analyses, name a file of states."
            )
        if system.filter.bounds:
            system.filter.bounds.clip(x[:, : model.size])
        if cycle >= run.spinup and (cycle - run.spinup) % run.interval == 0:
            taken.append(x.copy())
    if forecaster.referee and forecaster.referee.compares:
        forecaster.referee.check(x, forcing, settings, float(model.step_times(1, data.times[row])[0]))

    states = np.concatenate(taken)[: run.count]
    values = states[:, analysed]
    if np.ptp(values, axis=0).max() <= _SETTLED * max(magnitude, abs(values).max()):
        raise _FreeRunError("came to rest, so its covariance is 0. Give the model noise, or name a file of states.")
    return states


def _first_group(system: System, repeat: int, data: RepeatData, settings: Array) -> Group:
    """Return the repeat's first ensemble, as a group of one filter with a random stream of its own."""
    model = system.model
    (members,) = data.first_ensemble(system, repeat, 0, settings[None])
    width = padded(system.members)
    ensembles = aligned_zeros(1, model.variables + model.size, width)
    ensembles[0, : model.variables] = members[np.arange(width) % system.members].T
    key = streams.key(system.seed, repeat, Purpose.STATIC_STATES)
    return Group.of_one(key, settings, ensembles)
