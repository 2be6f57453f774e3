"""The outer cycle: the inner filters run for a window, and then the outer filter updates θ.

A run goes on for as long as a quorum of its inner filters does. Arrays begin with an axis of repeats.
"""

import math
from typing import NamedTuple

from nenkf_dask.filters import likelihood, outer
from nenkf_dask.filters.cycle import Analysis, Filters, Record, Timeline, assimilate
from nenkf_dask.filters.information import Information, gather
from nenkf_dask.filters.likelihood import Posterior
from nenkf_dask.filters.prior import LARGEST_LOGARITHM
from nenkf_dask.filters.screening import screen
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.kernels.jit import kernel, part
from nenkf_dask.models.forecast import Dynamics
from nenkf_dask.models.settings import RUNNING


class OuterFilter(NamedTuple):
    """An outer filter's switches, its members, and the memory that one update needs."""

    by_likelihood: bool
    warmup: int  # outer cycles that update nothing
    quorum: int
    tolerated: float  # how far a forecast may stray, in predicted variances
    prior: Array  # as Prior.table gives it
    theta: Array  # this and the next three are a belief's, and change
    probes: Array
    alive: Array
    strikes: Array
    used: Array
    posterior: Posterior
    information: Information
    work: Array  # (5, at least 3 and N_J, padded N_J)


@kernel
def conclude(own: OuterFilter, status: Array, innovations: Array, covariances: Array, number: int) -> None:
    """End the outer cycle ``number``, given what the inner filters hand on."""
    for r in range(len(status)):
        alive, used, before, left = own.alive[r], own.used, 0, 0
        for j in range(len(alive)):
            before += alive[j]
        for j in range(len(alive) if before >= own.quorum else 0):
            alive[j] &= status[r, j] == RUNNING
            left += alive[j]
        if number < own.warmup or left < own.quorum:
            continue
        count = screen(innovations[r], covariances[r], own.tolerated, alive, own.strikes[r], used, own.work[0])
        if count < own.quorum or not gather(innovations[r], covariances[r], used, count, own.information):
            continue
        gram = own.information.gram[0]
        if own.by_likelihood:
            likelihood.update(own.theta[r], own.probes[r], own.prior, used, count, gram, own.posterior, r)
        else:
            outer.update(own.theta[r], own.probes[r], own.prior, used, count, gram, own.work)


@part
def _apply(own: OuterFilter, places: Array, owners: Array, settings: Array) -> None:
    """Put the probes, in their own units, into the filters' settings."""
    logarithmic, lower, upper = own.prior[4], own.prior[5], own.prior[6]
    for r in range(len(settings)):
        for j in range(settings.shape[1]):
            for i in range(len(places)):
                p = owners[i]
                value = own.probes[r, j, p]
                if logarithmic[p]:
                    value = min(max(math.exp(min(value, LARGEST_LOGARITHM)), lower[p]), upper[p])
                settings[r, j, places[i]] = value


@kernel
def run_outer_cycles(
    model: Dynamics,
    analysis: Analysis,
    timeline: Timeline,
    filters: Filters,
    record: Record,
    own: OuterFilter,
    places: Array,
    owners: Array,
    theta: Array,
    alive: Array,
) -> None:
    """Run windows as long as the record's, from the timeline's origin. ``theta`` and ``alive`` get the history."""
    (repeats, count, members, parameters), window = theta.shape, record.innovations.shape[2]
    for done in range(count):
        first = timeline.origin + done * window
        _apply(own, places, owners, filters.settings)
        predictions = Record(first, record.innovations, record.covariances, record.forecasts, record.analyses)
        assimilate(model, analysis, timeline, filters, first, first + window, predictions)
        conclude(own, filters.status, record.innovations, record.covariances, first // window)
        for r in range(repeats):
            for j in range(members):
                alive[r, done, j] = own.alive[r, j]
                for p in range(parameters):
                    theta[r, done, j, p] = own.theta[r, j, p]
