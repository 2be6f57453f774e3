"""The scores of ensemble forecasts that start from the analyses, at each of some leads.

A forecast is verified against the truth. Without a truth it is verified against the later observations, and then
includes their errors. The RMSE and the spread are pooled over all forecasts and values, so that a reliable ensemble of
N members has ``RMSE = spread · sqrt(1 + 1 / N)`` (Fortin, Abaza, Anctil and Turcotte 2014, J. Hydrometeor. 15).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import PairedMargin
from nenkf_dask.scores.crps import crps
from nenkf_dask.scores.interface import Score, ScoreOutput

# A total has these four sums for each lead.
SQUARED_ERROR = 0
VARIANCE = 1
CRPS = 2
COUNT = 3

# Forecasts start at every so many analyses. Primes do not fall in step with a day's hours or a year's months.
_INTERVALS = (11, 3)
_FEWEST_FORECASTS = 200


@dataclass(frozen=True)
class Leads:
    """Which forecasts are made. All that start are verified at every lead, so the leads can be compared."""

    cycles: tuple[int, ...]  # from the analysis to the verification, in rising order
    interval: int  # in cycles, between two starts

    @classmethod
    def within(cls, cycles: tuple[int, ...], scored_cycles: int) -> "Leads":
        """Choose the longest interval that leaves enough forecasts in a run."""
        possible = scored_cycles - cycles[-1]
        return cls(cycles, next((interval for interval in _INTERVALS if possible >= interval * _FEWEST_FORECASTS), 1))

    def starts(self, spinup: int, cycles: int) -> range:
        return range(spinup, cycles - self.cycles[-1], self.interval)


def sums(ensemble: Array, came_true: Array, error_std: Array | float = 0.0, draws: Array | float = 0.0) -> Array:
    """Verify one forecast (members, values) against ``came_true`` (values,), which may hold NaN. Returns (4,).

    Observations have errors of ``error_std`` (values,). For the CRPS, each member gets one from its standard normal
    ``draws`` (members, values).
    """
    is_known = ~np.isnan(came_true)
    squared_errors = (ensemble.mean(axis=0) - came_true) ** 2
    variances = ensemble.var(axis=0, ddof=1) + np.square(error_std)
    scores = crps((ensemble + error_std * draws).T, came_true)
    return np.array([squared_errors[is_known].sum(), variances[is_known].sum(), scores[is_known].sum(), is_known.sum()])


def _mean(of: int, totals: Array, cycles: int) -> Array:
    """Turn the totals (filters, leads, 4) into the mean of one of the sums, as (filters, leads)."""
    return totals[..., of] / totals[..., COUNT]


def _root_of_mean(of: int, totals: Array, cycles: int) -> Array:
    return np.sqrt(_mean(of, totals, cycles))


FORECASTS = Score(
    name="leads",
    terms=None,
    total_shape=lambda sizes: (sizes.leads, 4),
    outputs=(
        ScoreOutput(
            "forecast_rmse",
            "root-mean-square error of the forecasts' mean",
            ("lead",),
            better="lower",
            margin=PairedMargin(),
            label="forecast RMSE",
            is_relative=True,
            value=partial(_root_of_mean, SQUARED_ERROR),
        ),
        ScoreOutput(
            "forecast_spread",
            "root-mean-square spread of the forecasts",
            ("lead",),
            label="forecast spread",
            value=partial(_root_of_mean, VARIANCE),
        ),
        ScoreOutput(
            "forecast_crps",
            "continuous ranked probability score of the forecasts",
            ("lead",),
            better="lower",
            margin=PairedMargin(),
            label="forecast CRPS",
            is_relative=True,
            value=partial(_mean, CRPS),
        ),
    ),
)
