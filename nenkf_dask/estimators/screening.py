"""Which inner filters take part in an outer update.

- A filter that blows up or fails is dropped for the rest of its run, with its member of θ.
- A *stray* is a filter whose forecast is far from the others'. It sits out that update, and after ``PATIENCE`` updates
  in a row it is dropped.
"""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.observations.rejection import is_rejected

PATIENCE = 20
_STRAY = 30.0  # A stray's squared distance from the median forecast is over this many times the median filter's.


@dataclass(frozen=True)
class FilterHealth(ArrayRecord):
    """How each inner filter has fared, as (repeats, filters)."""

    alive: Array  # It has not been dropped.
    strikes: Array  # the updates in a row that it has sat out


def screen(
    predictions: Predictions, health: FilterHealth, tolerated_distance: float, quorum: int
) -> tuple[Array, FilterHealth]:
    """Return the filters to use (repeats, filters), and the health after this window.

    ``tolerated_distance`` times the least predicted variance is added to the limit, so that no filter is a stray just
    because all the others agree closely. A repeat with fewer than ``quorum`` filters alive has ended, and is skipped.
    """
    alive = health.alive
    variances = predictions.variances.sum(axis=(2, 3))
    tolerated = tolerated_distance * np.where(alive, variances, np.inf).min(axis=1, keepdims=True)
    if alive.all() and _all_within(predictions.innovations, tolerated):  # the usual case, which needs no medians
        return alive, FilterHealth(alive, np.zeros_like(health.strikes))

    departures = predictions.innovations - _median(predictions.innovations, alive)
    distances = np.nansum(departures**2, axis=(2, 3))
    limit = _STRAY * _median(distances, alive) + tolerated
    judged = alive & (alive.sum(axis=1, keepdims=True) >= quorum)
    stray = judged & (distances > limit)
    used = judged & ~stray
    strikes = np.where(used, 0, health.strikes + stray)
    return used, FilterHealth(alive=alive & (strikes < PATIENCE), strikes=strikes)


def without_rejected(predictions: Predictions, used: Array, limit: float) -> Predictions:
    """Put NaN for the observations that lie beyond ``limit`` standard deviations of the used filters' mean forecast.

    All the filters have to be compared on the same observations, whichever each has rejected for itself.
    """
    counted = used[:, :, None, None]
    count = counted.sum(axis=1, keepdims=True)
    innovations = np.where(counted, predictions.innovations, 0.0).sum(axis=1, keepdims=True) / count
    variances = np.where(counted, predictions.variances, 0.0).sum(axis=1, keepdims=True) / count
    rejected = is_rejected(innovations, variances, limit)
    return Predictions(np.where(rejected, np.nan, predictions.innovations), predictions.covariances)


def _all_within(innovations: Array, tolerated: Array) -> bool:
    """Tell whether the highest and the lowest forecasts are within the squared distance ``tolerated`` (repeats, 1)."""
    widths = np.ptp(innovations, axis=1, keepdims=True)
    return bool((np.nansum(widths**2, axis=(2, 3)) <= tolerated).all())


def _median(values: Array, alive: Array) -> Array:
    """Reduce (repeats, filters, ...) to (repeats, 1, ...) over the filters that are alive, faster than nanmedian."""
    count = alive.sum(axis=1)
    alive = alive.reshape(alive.shape + (1,) * (values.ndim - 2))
    ordered = np.sort(np.where(alive, values, np.nan), axis=1)  # NaN comes last.
    repeats = np.arange(len(values))
    return (ordered[repeats, (count - 1) // 2] + ordered[repeats, count // 2])[:, None] / 2
