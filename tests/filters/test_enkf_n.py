"""The finite-size ensemble Kalman filter."""

import numpy as np
import pytest
from filters.linear import assert_follows_the_kalman_filter, problem
from scipy import optimize
from support import median_rmse
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.filters.enkf_n import analyse, implied_inflation


@pytest.mark.parametrize("seed", range(8))
def test_its_mean_minimizes_the_finite_size_cost(seed):
    ensemble, operator, observed = problem(seed, members=8)
    X = ensemble - ensemble.mean(axis=0)
    Y, innovation = X @ operator.T, observed - operator @ ensemble.mean(axis=0)
    m = (9 / 8 * 7 / 8) ** (np.trace(np.linalg.inv(np.eye(8) + Y @ Y.T / 7)) / 8 / 2)

    def cost(w):
        return 0.5 * np.sum((innovation - w @ Y) ** 2) + 0.5 * m * 8 * np.log(9 / 8 / m + w @ w)

    start = np.linalg.solve(7 * np.eye(8) + Y @ Y.T, Y @ innovation)
    best = optimize.minimize(cost, start, method="BFGS", jac="3-point", options={"gtol": 1e-9}).x
    new = analyse(ensemble, ensemble @ operator.T, observed)
    np.testing.assert_allclose(new.mean(axis=0), ensemble.mean(axis=0) + best @ X, atol=1e-5)


def test_it_inflates_after_a_surprise_and_not_without_information():
    Y = np.array([[1.0], [0.0], [-1.0]])
    assert implied_inflation(Y, np.array([6.0])) > 2
    assert implied_inflation(1e-9 * Y, np.array([1.0])) == pytest.approx(1.0)


def test_it_follows_the_exact_kalman_filter(run):
    assert_follows_the_kalman_filter(run, "enkf-n")


def test_dappers_score_on_lorenz96(run):
    options = {"method": "enkf-n", "members": 24, "rotate": True}
    assert median_rmse(run, "lorenz96", options) == pytest.approx(0.21, rel=0.1)
