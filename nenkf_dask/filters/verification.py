"""Scores of an ensemble as a distribution. Members lie along the last axis."""

import numpy as np

from nenkf_dask.kernels.arrays import Array


def crps(members: Array, target: Array) -> Array:
    """The continuous ranked probability score of the members' empirical distribution; NaN where the target is."""
    count = members.shape[-1]
    errors = np.sort(members, axis=-1) - target[..., None]
    # mean|x - y| - mean|x - x'| / 2, with the second term from the order statistics
    return (np.abs(errors) - errors * (2 * np.arange(count) + 1 - count) / count).mean(axis=-1)


def rank_counts(members: Array, target: Array) -> Array:
    """How often the target has 0, 1, ... members below it. Missing targets are left out."""
    ranks = (members < target[..., None]).sum(axis=-1)
    return np.bincount(ranks[~np.isnan(target)], minlength=members.shape[-1] + 1)
