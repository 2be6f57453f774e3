"""Random streams, keyed by seed, repeat and purpose, and never by worker or position.

A run's bits therefore do not depend on where it runs or on what runs beside it. All grid points of one repeat see the
same draws, which makes score surfaces smooth.

There are two levels. A run has one stream for each :class:`Purpose`. Two of those are *keys*, from which each cycle
opens a stream of its own for each :class:`CyclePurpose`, so that a run can continue from any cycle. To add a purpose,
give it the next number. A number that is in use must never change.
"""

from enum import IntEnum

import numpy as np

from nenkf_dask.arrays import Array

DISCARDED_DRAWS = 18  # at the start of a cycle's stream, so that neighbouring counters give unrelated draws


class Purpose(IntEnum):
    TRUTH_START = 0
    TRUTH_NOISE = 1
    OBSERVATION_ERROR = 2
    FIRST_ENSEMBLE = 3
    FILTER_NOISE = 4
    PRIOR = 5
    RANKS = 6
    STRATEGY = 7
    LEAD_FORECASTS = 8
    CLIMATE = 9
    STATIC_STATES = 10


class CyclePurpose(IntEnum):
    """What is drawn anew in each cycle."""

    MODEL_NOISE = 0
    FIRST_NOISE = 1
    ROTATION = 2
    MODEL_SEED = 3
    ANALYSIS_SEED = 4
    RESAMPLING = 5
    DESCRIPTION = 6


def generator(seed: int, repeat: int, purpose: Purpose, index: int = 0) -> np.random.Generator:
    """Open a run's stream. ``index`` tells apart several of one purpose, such as those of independent filters."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(repeat, int(purpose), index)))


def key(seed: int, repeat: int, purpose: Purpose, index: int = 0) -> Array:
    return np.random.SeedSequence(seed, spawn_key=(repeat, int(purpose), index)).generate_state(2, np.uint64)


def counter(purpose: int, cycle: int) -> int:
    """Return a number that no other pair of purpose and cycle has.

    The purpose's two lowest bits lie below the cycle's, and its other bits above them. There is room for 512 purposes.
    """
    return (purpose // 4) * 2**56 + 4 * cycle + purpose % 4


def cycle_generator(key: Array, purpose: CyclePurpose, cycle: int) -> np.random.Generator:
    """Return one cycle's stream. The compiled kernels draw the same numbers from it."""
    bits = np.random.SFC64(0)
    state = np.array([key[0], key[1], counter(purpose, cycle), 1], np.uint64)
    bits.state = {"bit_generator": "SFC64", "state": {"state": state}, "has_uint32": 0, "uinteger": 0}
    bits.random_raw(DISCARDED_DRAWS)
    return np.random.Generator(bits)


def cycle_seed(key: Array, purpose: CyclePurpose, cycle: int) -> int:
    return int(cycle_generator(key, purpose, cycle).bit_generator.random_raw())
