"""How many observations ``observations.reject`` left out."""

from nenkf_dask.arrays import Array
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput, as_totalled


def counts(cycles: Cycles) -> Array:
    return cycles.rejected.sum(axis=1).astype(float)


REJECTED = Score(
    name="rejected",
    terms=counts,
    outputs=(ScoreOutput("rejected", "observed values that were rejected", value=as_totalled),),
    always=True,
    needs="rejection",
)
