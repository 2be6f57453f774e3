"""Feed a filter's cycles to the scores, and turn their totals into the values that are stored."""

from functools import partial

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.status import RUNNING
from nenkf_dask.observations.measuring import Measuring
from nenkf_dask.scores.interface import Cycles, Score
from nenkf_dask.scores.particle_cycles import ParticleCycles
from nenkf_dask.simulation.recording import Snapshots
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.state import FilterStates, members_of
from nenkf_dask.streams import Purpose

TRAJECTORIES = ("analysis_mean", "analysis_spread", "truth")  # the store's variables that are written in pieces


def cycles_of(
    system: System, repeat: int, data: RepeatData, settings: Array, numbers: range, snapshots: Snapshots
) -> Cycles:
    """Say what the scores see of one filter. Its ``snapshots`` begin with the axis of these cycles."""
    rows = slice(numbers.start, numbers.stop)
    factors = np.broadcast_to(data.error_factors_at(rows), data.observations[rows].shape)
    scored = system.scored_variables
    cycles = Cycles(
        numbers=numbers,
        forecast=_read_only(members_of(snapshots.forecasts[:, scored], system.members)),
        analysis=_read_only(members_of(snapshots.analyses[:, scored], system.members)),
        predicted=_read_only(members_of(snapshots.predicted, system.members)),
        truth=None if data.truth is None else _read_only(data.truth[rows][:, scored]),
        observations=_read_only(data.observations[rows]),
        errors=system.assumed_errors(settings, factors),
        generator=partial(streams.generator, system.seed, repeat, Purpose.RANKS),
        reject=system.network.reject,
        own_log_likelihood=snapshots.log_likelihood,
        own_predicted_variance=snapshots.predicted_variance,
        own_analysis_variance=snapshots.analysis_variance[:, scored],
        fields=len(system.field_labels),
        is_logarithmic=system.network.is_logarithmic,
    )
    if not system.filter.resamples:
        return cycles
    at = partial(data.circumstances, system, settings)
    return ParticleCycles(**vars(cycles), measuring=Measuring(system.distribution), at=at)


def _read_only(array: Array) -> Array:
    """Return a view that a score cannot change behind the back of the next one."""
    return np.broadcast_to(array, array.shape)


def add_terms(score: Score, total: Array, cycles: Cycles) -> Array:
    if score.terms is None or (score.needs == "truth" and cycles.truth is None):
        return total
    return score.accumulate(total, score.terms(cycles))


@np.errstate(all="ignore")  # A record with no observation after the spin-up has means of nothing.
def _values(system: System, score: Score, totals: Array) -> dict[str, Array]:
    """Return one score's outputs for some filters, from their totals (filters, ...)."""
    cycles = system.cycles - system.spinup
    values = {output.name: np.array(output.value(totals, cycles), float) for output in score.outputs}
    if score.needs == "truth" and not system.has_truth:
        return {name: np.full_like(value, np.nan) for name, value in values.items()}
    return values


def score_dimensions(system: System) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for score in system.scores:
        values = _values(system, score, np.zeros((1, *score.total_shape(system.sizes))))
        for output in score.outputs:
            lengths.update(zip(output.dimensions, values[output.name].shape[1:], strict=True))
    return lengths


def scores_of_filters(system: System, states: FilterStates) -> dict[str, Array]:
    """Return every output of each filter of one repeat, as (filters, ...). It is NaN for a filter that has stopped."""
    values: dict[str, Array] = {}
    for score in system.scores:
        values |= _values(system, score, states.totals[score.name])
    values |= {output.name: states.own[output.name].copy() for output in system.filter.outputs}
    for value in values.values():
        value[states.status != RUNNING] = np.nan
    return values


def scores_of_nested_run(system: System, states: FilterStates) -> dict[str, Array]:
    """Return every output of a nested run, from the states (filters, ...) of the inner filters that are still alive."""
    values: dict[str, Array] = {}
    for score in system.scores:
        totals = states.totals[score.name]
        of_filters = _values(system, score, totals[score.representatives(totals)])
        values |= {name: value.mean(axis=0) for name, value in of_filters.items()}
    return values | {output.name: states.own[output.name].mean(axis=0) for output in system.filter.outputs}


def trajectories(system: System, data: RepeatData, first: int, mean: Array, spread: Array) -> dict[str, Array]:
    """Return the stored trajectories of some runs, from (runs, cycles, size) arrays that begin at cycle ``first``."""
    if not system.keeps_trajectory:
        return {}
    runs, cycles, size = mean.shape
    values = {"analysis_mean": mean, "analysis_spread": spread}
    if data.truth is not None:
        values["truth"] = np.tile(data.truth[first : first + cycles, :size], (runs, 1, 1))
    return values
