"""The continuous ranked probability score, which rewards an ensemble for being both sharp and right.

For members x, x' and the value y that came true, it is ``mean|x - y| - ½ mean|x - x'|``. With the N members sorted, the
second term is ``mean((2 i + 1 - N) xᵢ) / N``, so no pairs are needed.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import PairedMargin
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput, mean_of_counted


def crps(members: Array, target: Array) -> Array:
    """Score ``members`` (..., members) against ``target`` (...). The score is NaN where the target is."""
    N = members.shape[-1]
    errors = np.sort(members, axis=-1) - target[..., None]
    return (np.abs(errors) - errors * (2 * np.arange(N) + 1 - N) / N).mean(axis=-1)


def sum_and_count(cycles: Cycles) -> Array:
    """Return the sum of the scores and the number of its terms, as (cycles, 2)."""
    ensemble, target = cycles.verified
    scores = crps(np.ascontiguousarray(ensemble.mT), target)
    return np.stack([np.nansum(scores, axis=1), np.sum(~np.isnan(target), axis=1)], axis=1)


CRPS = Score(
    name="crps",
    terms=sum_and_count,
    total_shape=lambda sizes: (2,),
    outputs=(
        ScoreOutput(
            "crps",
            "continuous ranked probability score of the {verified}",
            better="lower",
            margin=PairedMargin(),
            label="CRPS",
            value=mean_of_counted,
        ),
    ),
)
