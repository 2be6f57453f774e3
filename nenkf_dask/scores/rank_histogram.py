"""How often the value that came true has 0, 1, ... N members below it. A calibrated ensemble gives equal counts."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput, as_totalled


def counts(cycles: Cycles) -> Array:
    """Count each rank, as (cycles, members + 1). Missing values are left out."""
    ensemble, target = cycles.verified
    cycle, value = np.nonzero(~np.isnan(target))
    histograms = np.zeros((len(ensemble), ensemble.shape[1] + 1))
    np.add.at(histograms, (cycle, cycles.ranks[cycle, value]), 1)
    return histograms


RANK_HISTOGRAM = Score(
    name="rank_histogram",
    terms=counts,
    total_shape=lambda sizes: (sizes.members + 1,),
    outputs=(
        ScoreOutput(
            "rank_histogram", "count of each rank of the {verified}", ("rank",), in_summary=False, value=as_totalled
        ),
    ),
)
