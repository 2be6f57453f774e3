"""Random streams, keyed by seed, repeat and purpose, and never by worker or position.

So a run's bits do not depend on where it runs or on what runs beside it, and all grid points of one repeat see the
same draws, which makes score surfaces smooth.
"""

import numpy as np

from nenkf_dask.kernels.arrays import Array

TRUTH_START, TRUTH_NOISE, OBSERVATION_ERROR, FIRST_ENSEMBLE, FILTER_NOISE, PRIOR, RANKS = range(7)


def generator(seed: int, repeat: int, purpose: int, inner_filter: int = 0) -> np.random.Generator:
    """A stream for NumPy. ``inner_filter`` tells apart the filters of a run that does not share its draws."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(repeat, purpose, inner_filter)))


def key(seed: int, repeat: int, purpose: int, inner_filter: int = 0) -> Array:
    """The key of a kernel's streams, which it opens anew for each cycle."""
    return np.random.SeedSequence(seed, spawn_key=(repeat, purpose, inner_filter)).generate_state(2, np.uint64)
