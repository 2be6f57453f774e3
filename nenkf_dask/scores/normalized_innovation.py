"""Each innovation in units of its predicted standard deviation: ``z = (y - H x̄) / sqrt(diag(H P Hᵀ + R))``.

A filter that judges its own errors rightly has a mean z² of 1. Only the diagonal is used, so that this holds with
localization too. A particle filter has quantile residuals in their place, which are standard normal for any errors.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput, mean_of_counted


def sum_and_count(cycles: Cycles) -> Array:
    """Return the sum of z² and the number of its terms, as (cycles, 2)."""
    z = cycles.normalized_innovations
    return np.stack([np.nansum(z**2, axis=1), np.sum(~np.isnan(z), axis=1)], axis=1)


def _count(totals: Array, cycles: int) -> Array:
    _, counts = totals.T
    return counts


NORMALIZED_INNOVATION = Score(
    name="normalized_innovation",
    terms=sum_and_count,
    total_shape=lambda sizes: (2,),
    outputs=(
        ScoreOutput(
            "normalized_innovation", "mean squared innovation over its predicted variance", value=mean_of_counted
        ),
        ScoreOutput("observation_count", "observed values that were scored", in_summary=False, value=_count),
    ),
    always=True,
)
