"""The Chebyshev series against an eigendecomposition."""

import numba
import numpy as np
import pytest

from nenkf_dask.compiled.analysis.series import Series, _analyse_if_short
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded


@numba.njit
def by_the_series(out, mean, X, S, innovation, members, series):
    return _analyse_if_short(out, mean, X, S, innovation, members, series)


def analysed(count, members, scale, rank=None):
    """Whether the series was used, and its largest error relative to the forecast's anomalies."""
    rng = np.random.default_rng(count)
    S, X, out = (aligned_zeros(rows, padded(members)) for rows in (count, 2, 2))
    rank = rank or count
    S[:, :members] = rng.normal(size=(count, rank)) @ rng.normal(size=(rank, members))
    S *= scale / np.linalg.norm(S)
    X[:, :members] = S[:2, :members] / (scale or 1) + 0.01 * rng.normal(size=(2, members))
    innovation = aligned_zeros(count, LANES)
    innovation[:, 0] = rng.normal(size=count)
    mean = np.zeros(2)
    used = by_the_series(out, mean, X, S, innovation, members, Series.allocate(members))

    squares, V = np.linalg.eigh(S.T @ S)
    expected = X @ V / np.sqrt(1 + squares) @ V.T
    shift = X @ V / (1 + squares) @ V.T @ S.T @ innovation[:, 0] / np.sqrt(members - 1)
    return used, max(abs(out - expected).max(), abs(mean - shift).max()) / abs(X).max()


@pytest.mark.parametrize("scale", [0.0, 1e-9, 0.1, 1.0, 4.0, 10.0])
@pytest.mark.parametrize("rank", [1, None], ids=["at the interval's end", "spread out"])
def test_it_is_exact_to_rounding(scale, rank):
    used, error = analysed(150, 141, scale, rank)
    assert used
    assert error < 1e-12


@pytest.mark.parametrize("scale", [100.0, 1e20, np.inf, np.nan])
def test_it_leaves_precise_observations_and_blown_up_ensembles_to_the_matrices(scale):
    S = aligned_zeros(40, 40)
    S[...] = scale
    arrays = aligned_zeros(1, 40), np.zeros(1), aligned_zeros(1, 40), S, aligned_zeros(40, LANES)
    assert not by_the_series(*arrays, 40, Series.allocate(40))
