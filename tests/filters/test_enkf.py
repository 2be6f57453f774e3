"""The EnKF with perturbed observations."""

import numpy as np
import oracle
import pytest
from filters.linear import assert_follows_the_kalman_filter, problem
from support import median_rmse, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.filters.enkf import analyse


@pytest.mark.parametrize("seed", range(8))
def test_the_mean_is_the_kalman_mean_and_the_covariance_is_on_average(seed):
    ensemble, operator, observed = problem(seed, members=6)
    rng = np.random.default_rng(seed)
    analyses = [analyse(ensemble, ensemble @ operator.T, observed, rng) for _ in range(2000)]
    mean, covariance = oracle.kalman_update(ensemble, operator, observed)
    np.testing.assert_allclose(analyses[0].mean(axis=0), mean, atol=1e-10)
    average = np.mean([np.cov(new.T) for new in analyses], axis=0)
    np.testing.assert_allclose(average, covariance, atol=0.06 * abs(covariance).max())


def test_it_follows_the_exact_kalman_filter(run):
    assert_follows_the_kalman_filter(run, "enkf")


def test_every_variable_of_a_local_analysis_sees_the_same_perturbations(run):
    settings = {"filter.method": "enkf", "cycles": 12}
    local = run(small(settings | {"filter.localization": 1e9}))
    assert local["rmse"].item() == pytest.approx(run(small(settings))["rmse"].item(), rel=1e-9)


def test_dappers_score_on_lorenz96(run):
    options = {"method": "enkf", "members": 40, "inflation": 1.06}
    assert median_rmse(run, "lorenz96", options) == pytest.approx(0.22, rel=0.1)
