"""Which inner filters take part in an outer update.

- A filter that blows up or fails is dropped for the rest of its run, with its member of θ.
- A filter whose forecast has strayed far from the others' sits out that update. After ``PATIENCE`` in a row it is
  dropped.
"""

import math

from nenkf_dask.filters.belief import PATIENCE
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.kernels.jit import part

_STRAY = 30.0  # a stray's squared distance from the median forecast is over this many times the median filter's


@part
def _median(values: Array, alive: Array, ordered: Array) -> float:
    count = 0
    for j in range(len(alive)):
        if alive[j]:  # an insertion sort
            place = count
            while place and ordered[place - 1] > values[j]:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place], count = values[j], count + 1
    return 0.5 * (ordered[(count - 1) // 2] + ordered[count // 2])


@part
def screen(
    innovations: Array, covariances: Array, tolerated: float, alive: Array, strikes: Array, used: Array, work: Array
) -> int:
    """Mark the filters that are ``used`` and count them. ``alive`` and ``strikes`` change; ``work`` has three rows.

    A filter is no stray while its squared distance is within ``tolerated`` times the least predicted variance.
    """
    filters, cycles, count, width = covariances.shape
    distances, values, ordered, least = work[0], work[1], work[2], math.inf
    for j in range(filters):
        distances[j] = variance = 0.0
        for k in range(cycles):
            for i in range(count):
                variance += covariances[j, k, i, i if width > 1 else 0]
        if alive[j]:
            least = min(least, variance)
    for k in range(cycles):
        for i in range(count):
            for j in range(filters):
                values[j] = innovations[j, k, i]
            centre = _median(values, alive, ordered)
            if not math.isnan(centre):  # a missing observation
                for j in range(filters):
                    distances[j] += (values[j] - centre) * (values[j] - centre)
    limit, taking_part = _STRAY * _median(distances, alive, ordered) + tolerated * least, 0
    for j in range(filters):
        used[j] = alive[j] and not distances[j] > limit
        if alive[j]:
            strikes[j] = 0 if used[j] else strikes[j] + 1
            alive[j] = strikes[j] < PATIENCE
        taking_part += used[j]
    return taking_part
