"""The kernels of those of ``nenkf_dask.scores`` that every run has."""

import math
from typing import NamedTuple

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import fma, load, splat, total
from nenkf_dask.compiled.layout import LANES
from nenkf_dask.compiled.linalg import dot_rows
from nenkf_dask.scores.wildest import COLUMN, CYCLE, INNOVATION


class Totals(NamedTuple):
    """Each field is named after a score, and holds its totals as (repeats, filters, ...)."""

    rmse: Array
    rmse_pooled: Array
    spread: Array
    final_spread: Array
    log_likelihood: Array
    normalized_innovation: Array
    wildest: Array


@inlined
def mean_squared_error(mean: Array, truth: Array, size: int) -> float:
    """Over the first ``size`` variables. It is 0 if ``truth`` is empty."""
    squares = 0.0
    for n in range(min(size, len(truth))):
        squares += (mean[n] - truth[n]) * (mean[n] - truth[n])
    return squares / size


@inlined
def spread_of(anomalies: Array, size: int, members: int) -> float:
    squares = splat(0.0)
    for n in range(size):
        for j in range(0, anomalies.shape[1], LANES):
            squares = fma(load(anomalies, n, j), load(anomalies, n, j), squares)
    return math.sqrt(total(squares) / (size * (members - 1)))


@helper
def add_innovations(
    sum_and_count: Array,
    wildest: Array,
    sites: Array,
    mean: Array,
    anomalies: Array,
    members: int,
    observations: Array,
    errors: Array,
    cycle: int,
) -> None:
    """Add one forecast's normalized innovations to the totals of ``normalized_innovation`` and ``wildest``."""
    for i in range(len(sites)):
        if math.isnan(observations[i]):
            continue
        n = sites[i]
        innovation = observations[i] - mean[n]
        variance = dot_rows(anomalies, n, anomalies, n) / (members - 1) + errors[i] * errors[i]
        square = innovation * innovation / variance
        sum_and_count[0] += square
        sum_and_count[1] += 1
        place = len(wildest)  # The milder entries move down, as in an insertion sort.
        while place > 0 and square > wildest[place - 1, INNOVATION] * wildest[place - 1, INNOVATION]:
            place -= 1
            if place + 1 < len(wildest):
                for field in range(wildest.shape[1]):
                    wildest[place + 1, field] = wildest[place, field]
        if place < len(wildest):
            wildest[place, INNOVATION] = math.copysign(math.sqrt(square), innovation)
            wildest[place, CYCLE] = cycle
            wildest[place, COLUMN] = i
