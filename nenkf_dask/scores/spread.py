"""The spread of the analysis: the error that the filter believes it has."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput, as_totalled


def spread(cycles: Cycles) -> Array:
    """Return the root of the mean variance over the variables, for each cycle."""
    return np.sqrt(cycles.analysis_variances.mean(axis=1))


SPREAD = Score(
    name="spread",
    terms=spread,
    outputs=(ScoreOutput("spread", "time mean of the analysis's root-mean-square spread", label="analysis spread"),),
    always=True,
)

FINAL_SPREAD = Score(
    name="final_spread",
    terms=spread,
    accumulate=lambda total, terms: terms[-1],
    outputs=(
        ScoreOutput(
            "final_spread", "root-mean-square spread of the last analysis", in_summary=False, value=as_totalled
        ),
    ),
    always=True,
)
