"""The NumPy ETKF against the textbook, and against the exact Kalman filter."""

import numpy as np
import oracle
import pytest
from filters.linear import problem
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.filters.etkf import analyse


@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_textbook_transform_with_the_kalman_moments(seed):
    ensemble, operator, observed = problem(seed)
    new = analyse(ensemble, ensemble @ operator.T, observed)
    textbook = oracle.etkf(ensemble.T, operator @ ensemble.T, observed, np.eye(len(observed)))
    np.testing.assert_allclose(new, textbook.T, atol=1e-10)
    mean, covariance = oracle.kalman_update(ensemble, operator, observed)
    np.testing.assert_allclose(new.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(new.T), covariance, atol=1e-10)
