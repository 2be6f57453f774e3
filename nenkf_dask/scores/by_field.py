"""The RMSE and the spread of each field alone, in its own units.

Over all the variables together, a field with small numbers hardly counts.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import PairedMargin
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput


def _root_mean_by_field(squares: Array, fields: int) -> Array:
    """Average ``squares`` (cycles, size) over each field's cells, and return the roots (cycles, fields)."""
    by_field = np.ascontiguousarray(squares).reshape(len(squares), fields, -1)
    return np.sqrt(by_field.mean(axis=2))


def rmse_by_field(cycles: Cycles) -> Array:
    """Return the root-mean-square error of each field's analysis mean, as (cycles, fields)."""
    error = cycles.analysis.mean(axis=1) - cycles.truth
    return _root_mean_by_field(error**2, cycles.fields)


def spread_by_field(cycles: Cycles) -> Array:
    """Return the root of each field's mean analysis variance, as (cycles, fields)."""
    return _root_mean_by_field(cycles.analysis_variances, cycles.fields)


RMSE_BY_FIELD = Score(
    name="rmse_by_field",
    terms=rmse_by_field,
    total_shape=lambda sizes: (sizes.fields,),
    outputs=(
        ScoreOutput(
            "rmse_by_field",
            "time mean of the analysis's root-mean-square error in each field",
            ("field",),
            better="lower",
            margin=PairedMargin(),
            is_relative=True,
        ),
    ),
    always=True,
    needs="truth",
)

SPREAD_BY_FIELD = Score(
    name="spread_by_field",
    terms=spread_by_field,
    total_shape=lambda sizes: (sizes.fields,),
    outputs=(
        ScoreOutput("spread_by_field", "time mean of the analysis's root-mean-square spread in each field", ("field",)),
    ),
    always=True,
)
