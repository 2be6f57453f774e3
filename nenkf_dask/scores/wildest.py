"""The observations that lie farthest from the forecast, in predicted standard deviations. A fill value is one."""

from functools import partial

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput

KEPT = 3

# An *entry* describes one observation by three numbers. One whose innovation is 0 is empty.
INNOVATION = 0
CYCLE = 1
COLUMN = 2


def entries(cycles: Cycles) -> Array:
    """Make an entry for every observation, as (cycles, observations, 3)."""
    z = np.nan_to_num(cycles.normalized_innovations)
    cycle, column = np.meshgrid(cycles.numbers, range(z.shape[1]), indexing="ij")
    return np.stack([z, cycle, column], axis=-1)


def keep_wildest(kept: Array, new: Array) -> Array:
    """Keep the largest innovations so far, as (KEPT, 3), beginning with the largest."""
    candidates = np.concatenate([kept, new.reshape(-1, 3)])
    order = np.argsort(-abs(candidates[:, INNOVATION]), kind="stable")
    return candidates[order[:KEPT]]


def _least_surprised(totals: Array) -> Array:
    """A value that is wild for the least surprised of the inner filters is wild for them all."""
    return abs(totals[:, 0, INNOVATION]).argmin(axis=0, keepdims=True)


def _field(field: int, totals: Array, cycles: int) -> Array:
    return np.where(totals[..., INNOVATION] != 0, totals[..., field], np.nan)


def _output(name: str, description: str, field: int) -> ScoreOutput:
    return ScoreOutput(name, description, ("wildest",), in_summary=False, value=partial(_field, field))


WILDEST = Score(
    name="wildest",
    terms=entries,
    total_shape=lambda sizes: (KEPT, 3),
    accumulate=keep_wildest,
    representatives=_least_surprised,
    outputs=(
        _output("wildest_innovation", "largest innovations, in predicted standard deviations", INNOVATION),
        _output("wildest_cycle", "position of each of those along time", CYCLE),
        _output("wildest_column", "position of each of those along column", COLUMN),
    ),
    always=True,
    needs="observation file",
)
