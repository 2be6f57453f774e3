"""The root-mean-square error of the analysis mean, in its two usual forms."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import PairedMargin
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput


def mean_squared_error(cycles: Cycles) -> Array:
    """The mean is over the variables, so the result is (cycles,)."""
    error = cycles.analysis.mean(axis=1) - cycles.truth
    return np.mean(error**2, axis=1)


def root_mean_squared_error(cycles: Cycles) -> Array:
    return np.sqrt(mean_squared_error(cycles))


def _root_of_time_mean(totals: Array, cycles: int) -> Array:
    return np.sqrt(totals / cycles)


# The field's usual score takes the root in each cycle.
RMSE = Score(
    name="rmse",
    terms=root_mean_squared_error,
    outputs=(
        ScoreOutput(
            "rmse",
            "time mean of the analysis's root-mean-square error",
            better="lower",
            margin=PairedMargin(),
            label="analysis RMSE",
            is_relative=True,
        ),
    ),
    always=True,
    needs="truth",
)

# Scheffler, Ruiz and Pulido take it at the end, which gives about 5% more.
RMSE_POOLED = Score(
    name="rmse_pooled",
    terms=mean_squared_error,
    outputs=(
        ScoreOutput(
            "rmse_pooled",
            "root-mean-square error of the analysis over space and time",
            better="lower",
            margin=PairedMargin(),
            is_relative=True,
            value=_root_of_time_mean,
        ),
    ),
    always=True,
    needs="truth",
)
