"""The kernel of ``nenkf_dask.simulation.cycle``, for the ETKF, and for the LETKF on a row of variables.

Each filter's arithmetic is its own, so its bits do not depend on which others are in the batch.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.analysis.dense import DenseAnalysis
from nenkf_dask.compiled.analysis.etkf import Workspace, transform, transform_observed, weigh_innovation
from nenkf_dask.compiled.analysis.letkf import Neighbourhood, transform_locally
from nenkf_dask.compiled.analysis.observing import (
    Network,
    clear_unused,
    compare,
    factorize_correlation,
    observes_all,
    predict,
)
from nenkf_dask.compiled.analysis.rotation import Rotation, draw_rotation
from nenkf_dask.compiled.forecast import Dynamics, call_works, forecast, prepare_noise, put_inputs
from nenkf_dask.compiled.jit import helper, inlined, kernel
from nenkf_dask.compiled.lanes import fma, load, splat, store, total
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded
from nenkf_dask.compiled.linalg import multiply
from nenkf_dask.compiled.models.convention import call_for_number
from nenkf_dask.compiled.scores import Totals, add_innovations, mean_squared_error, spread_of
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING


class Analysis(NamedTuple):
    """The filter's switches, and the memory that one analysis needs."""

    rotate: bool
    dense: int  # the address of a DenseAnalysis, or 0 for a small problem
    inflation_place: int  # in a settings vector
    localization_place: int
    errors_place: int
    mask: Array  # (1, width): 1 for a member, and 0 for a spare column
    mean: Array  # of the rows that are updated: the state, and with update_noise the noise too
    anomalies: Array  # of the forecast
    new_anomalies: Array
    seen_mean: Array  # This and the next are those of an operator's result. Without one they are the state's own.
    seen_anomalies: Array
    errors: Array  # (observations,): the standard deviations that this analysis assumes
    bounds: Array  # (size, 2): the lower and the upper. It has no rows if there are none.
    rotation: Rotation
    network: Network
    near: Neighbourhood | None  # A helper that is handed None is compiled without its branch for the LETKF.
    work: Workspace

    @classmethod
    def allocate(
        cls,
        model: Dynamics,
        network: Network,
        *,
        inflation_place: int,
        localization_place: int | None,
        errors_place: int,
        periodic: bool,
        rotate: bool,
        update_noise: bool,
        has_operator: bool,
        bounds: Array,
    ) -> "Analysis":
        members = model.members
        rows = model.variables + model.size
        width = padded(members)
        mask = aligned_zeros(1, width)
        mask[0, :members] = 1
        count = len(network.observed)
        near = None
        if localization_place is not None:
            near = Neighbourhood.allocate(network.observed, model.size, members, periodic)
        mean = np.zeros(rows if update_noise else model.variables)
        anomalies = aligned_zeros(rows, width)
        return cls(
            rotate=rotate,
            dense=0,
            inflation_place=inflation_place,
            localization_place=localization_place or 0,
            errors_place=errors_place,
            mask=mask,
            mean=mean,
            anomalies=anomalies,
            new_anomalies=aligned_zeros(rows, width),
            seen_mean=np.zeros(count) if has_operator else mean,
            seen_anomalies=aligned_zeros(count, width) if has_operator else anomalies,
            errors=np.zeros(count),
            bounds=bounds,
            rotation=Rotation.allocate(members if rotate else 0),
            network=network,
            near=near,
            work=Workspace.allocate(members, count, rows),
        )

    def on_blas(self) -> DenseAnalysis:
        """Return what works on this memory in place of the kernels, once its address is put in ``dense``."""
        rows = len(self.mean)
        members = self.work.members
        return DenseAnalysis(
            out=self.new_anomalies[:rows, :members],
            mean=self.mean,
            X=self.anomalies[:rows, :members],
            S=self.network.scaled[:, :members],
            d=self.network.innovation[:, 0],
            localized=self.near is not None,
        )


class Timeline(NamedTuple):
    """What the filters are given at each of the cycles to run."""

    first: int  # the number of the first of them
    spinup: int
    is_forecast: bool  # whether the ensembles are forecasts already, so that only one analysis is left to do
    steps: Array  # (cycles,): model steps since the cycle before
    times: Array
    observations: Array  # (repeats, cycles, observations)
    error_factors: Array  # (cycles, observations), or with no cycles
    truth: Array  # (repeats, cycles, variables), or with no cycles


class Filters(NamedTuple):
    """A batch, as (repeats, filters, ...). All but ``keys`` and ``settings`` change as it runs."""

    keys: Array  # of the draws: one for all the filters of a repeat, or one each
    ensembles: Array
    predicted: Array  # (repeats, filters, observations, width): an operator's latest result, or with no observations
    settings: Array
    status: Array
    last_cycle: Array
    totals: Totals


class Record(NamedTuple):
    """What is kept of each cycle, as (repeats, filters, cycles, ...). An array with no cycles is not filled."""

    innovations: Array  # y - H x̄
    covariances: Array  # H P Hᵀ + R, in padded rows or as one column of variances
    forecasts: Array  # the ensembles
    analyses: Array
    predicted: Array  # an operator's results


@kernel
def assimilate(model: Dynamics, analysis: Analysis, timeline: Timeline, filters: Filters, record: Record) -> None:
    """Run the timeline's cycles, for one group of filters with the same draws after another."""
    network = analysis.network
    mean = analysis.mean
    members = model.members
    count = len(network.observed)
    totals = filters.totals
    errors = analysis.errors
    has_operator = filters.predicted.shape[2] > 0
    repeats, groups, _ = filters.keys.shape
    group_size = filters.status.shape[1] // groups
    for number in range(repeats * groups):
        r = number // groups
        group = number % groups
        key = filters.keys[r, group]
        low = group * group_size
        high = low + group_size
        ensembles = filters.ensembles[r]
        settings = filters.settings[r]
        status = filters.status[r]
        if not timeline.is_forecast:
            prepare_noise(model, ensembles[low:high], settings[low:high], key, timeline.first == 0)
        for k in range(len(timeline.steps)):
            cycle = timeline.first + k
            is_scored = cycle >= timeline.spinup
            observations = timeline.observations[r, k]
            truth = timeline.truth[r, k] if timeline.truth.shape[1] else observations[:0]
            steps = timeline.steps[k]
            time = timeline.times[k]
            if not timeline.is_forecast:
                forecast(model, ensembles[low:high], settings[low:high], status[low:high], key, cycle, steps, time)
            log_det_correlation = factorize_correlation(network, observations)
            all_observed = not has_operator and count == len(mean) < members and observes_all(network, observations)
            if analysis.rotate:
                draw_rotation(analysis.rotation, key, cycle)

            for f in range(low, high):
                if status[f] != RUNNING:
                    continue
                ensemble = ensembles[f]
                filters.last_cycle[r, f] = cycle
                _assume_errors(errors, settings[f][analysis.errors_place :], timeline.error_factors, k)
                if has_operator:
                    predicted = filters.predicted[r, f]
                    if not _operator_works(model, network, ensemble, predicted, settings[f], time):
                        status[f] = FAILED
                        continue
                    clear_unused(predicted, members, observations)
                    _centre(predicted, members, analysis.mask, analysis.seen_mean, analysis.seen_anomalies)
                    if record.predicted.shape[2]:
                        _copy(record.predicted[r, f, k], predicted)
                _centre(ensemble, members, analysis.mask, mean, analysis.anomalies)
                if record.forecasts.shape[2]:
                    _copy(record.forecasts[r, f, k], ensemble)
                if record.innovations.shape[2]:
                    for i in range(count):
                        record.innovations[r, f, k, i] = observations[i] - analysis.seen_mean[network.observed[i]]
                    predict(network, analysis.seen_anomalies, members, errors, record.covariances[r, f, k])
                if is_scored:
                    add_innovations(
                        totals.normalized_innovation[r, f],
                        totals.wildest[r, f],
                        network.observed,
                        analysis.seen_mean,
                        analysis.seen_anomalies,
                        members,
                        observations,
                        errors,
                        cycle,
                    )

                misfit = log_det_correlation + _analyse(
                    analysis, analysis.near, observations, settings[f], all_observed
                )
                if not (math.isfinite(misfit) and _is_finite(mean)):
                    status[f] = DIVERGED  # The ensemble stays the forecast, which shows where it blew up.
                    continue
                inflation = settings[f, analysis.inflation_place]
                inflation = _inflate_in_part(analysis.new_anomalies, analysis.near, observations, inflation)
                _assemble(ensemble, mean, analysis.new_anomalies, model.variables, inflation)
                if analysis.rotate:  # A member's noise goes with it.
                    rotated = analysis.anomalies
                    multiply(rotated, ensemble, analysis.rotation.matrix, len(ensemble), members, members, 1.0)
                    _copy(ensemble, rotated)
                if len(analysis.bounds):  # The scores are those of the clipped members.
                    _clip(ensemble, analysis.bounds)
                    _centre(ensemble, members, analysis.mask, mean, analysis.new_anomalies)
                    inflation = 1.0
                if record.analyses.shape[2]:
                    _copy(record.analyses[r, f, k], ensemble)

                if is_scored:
                    squared_error = mean_squared_error(mean, truth, model.size)
                    spread = inflation * spread_of(analysis.new_anomalies, model.size, members)
                    totals.rmse[r, f] += math.sqrt(squared_error)
                    totals.rmse_pooled[r, f] += squared_error
                    totals.spread[r, f] += spread
                    totals.final_spread[r, f] = spread
                    totals.log_likelihood[r, f] -= 0.5 * misfit
                    if not math.isfinite(totals.rmse_pooled[r, f] + totals.spread[r, f]):
                        status[f] = DIVERGED


@inlined
def _assume_errors(errors: Array, of_columns: Array, factors: Array, k: int) -> None:
    for i in range(len(errors)):
        errors[i] = of_columns[i] * factors[k, i] if len(factors) else of_columns[i]


@inlined
def _operator_works(
    model: Dynamics, network: Network, ensemble: Array, predicted: Array, settings: Array, t: float
) -> bool:
    """Fill ``predicted``, unless Python has done so."""
    if network.operator.address == 0:
        return True
    put_inputs(model.input_starts, model.input_values, model.input_places, settings, t)
    arrays = (ensemble, predicted, settings, model.work)
    return call_works(network.operator, arrays, (model.members, t, model.dt, np.uint64(0)))


@helper
def _clip(ensemble: Array, bounds: Array) -> None:
    for n in range(len(bounds)):
        for j in range(ensemble.shape[1]):
            if ensemble[n, j] < bounds[n, 0]:
                ensemble[n, j] = bounds[n, 0]
            elif ensemble[n, j] > bounds[n, 1]:
                ensemble[n, j] = bounds[n, 1]


@helper
def _centre(ensemble: Array, members: int, mask: Array, mean: Array, anomalies: Array) -> None:
    """Split the leading rows into their mean and anomalies, with zeros in the spare columns."""
    for n in range(len(mean)):
        sums = splat(0.0)
        for j in range(0, mask.shape[1], LANES):
            sums = fma(load(mask, 0, j), load(ensemble, n, j), sums)
        centre = total(sums) / members
        mean[n] = centre
        for j in range(0, mask.shape[1], LANES):
            store(anomalies, n, j, (load(ensemble, n, j) - centre) * load(mask, 0, j))


@inlined
def _analyse(
    analysis: Analysis, near: Neighbourhood | None, observations: Array, settings: Array, all_observed: bool
) -> float:
    """Move ``analysis.mean``, and fill ``analysis.new_anomalies``.

    Returns the innovation's misfit, which is -2 log p without the errors' correlation. It is not finite on failure.
    """
    work = analysis.work
    mean = analysis.mean
    anomalies = analysis.anomalies
    out = analysis.new_anomalies
    scaled = analysis.network.scaled
    innovation = analysis.network.innovation
    errors = analysis.errors
    misfit = compare(analysis.network, analysis.seen_mean, analysis.seen_anomalies, work.members, observations, errors)
    if analysis.dense:
        misfit += call_for_number(analysis.dense)
    else:
        misfit += weigh_innovation(scaled, innovation, len(scaled), work)
    if not math.isfinite(misfit):
        return misfit
    if near is not None:
        half_width = settings[analysis.localization_place]
        worked = transform_locally(out, mean, anomalies, scaled, innovation, observations, half_width, near, work)
    elif analysis.dense:  # It has made the transform too.
        worked = True
    elif all_observed:
        transform_observed(out, mean, errors, scaled, innovation, work)
        worked = True
    else:
        worked = transform(out, mean, anomalies, scaled, len(scaled), work)
    return misfit if worked else math.nan


@helper
def _inflate_in_part(anomalies: Array, near: Neighbourhood | None, observations: Array, inflation: float) -> float:
    """Inflate only what the analysis touched. Returns the factor that is still to be applied to the whole state."""
    if near is None:
        for value in observations:
            if not math.isnan(value):
                return inflation
        return 1.0
    reached = near.reached
    all_reached = True
    for n in range(len(reached)):
        all_reached &= reached[n]
    if all_reached:
        return inflation
    for n in range(len(reached)):
        if reached[n]:
            for j in range(0, anomalies.shape[1], LANES):
                store(anomalies, n, j, inflation * load(anomalies, n, j))
    return 1.0


@inlined
def _assemble(ensemble: Array, mean: Array, anomalies: Array, variables: int, inflation: float) -> None:
    """Set ``ensemble = mean + anomalies``, with those of the first ``variables`` rows inflated."""
    for n in range(len(mean)):
        scale = inflation if n < variables else 1.0
        centre = mean[n]
        for j in range(0, ensemble.shape[1], LANES):
            store(ensemble, n, j, fma(scale, load(anomalies, n, j), centre))


@helper
def _copy(out: Array, ensemble: Array) -> None:
    for n in range(len(out)):
        for j in range(0, out.shape[1], LANES):
            store(out, n, j, load(ensemble, n, j))


@inlined
def _is_finite(mean: Array) -> bool:
    squares = 0.0
    for value in mean:
        squares += value * value
    return math.isfinite(squares)
