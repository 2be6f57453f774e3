"""The serial ensemble adjustment Kalman filter."""

import numpy as np
import oracle
import pytest
from filters.linear import assert_follows_the_kalman_filter, problem
from support import median_rmse
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.filters.eakf import analyse
from nenkf_dask.filters.localization import Localization, Patches
from nenkf_dask.space.grid import ring


@pytest.mark.parametrize("seed", range(12))
def test_it_has_the_kalman_mean_and_covariance(seed):
    ensemble, operator, observed = problem(seed)
    new = analyse(ensemble, ensemble @ operator.T, observed, None)
    mean, covariance = oracle.kalman_update(ensemble, operator, observed)
    np.testing.assert_allclose(new.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(new.T), covariance, atol=1e-10)


def test_localization_tapers_each_observations_increments_in_turn():
    ensemble, sites = np.random.default_rng(0).normal(size=(6, 12)), np.array([11, 1, 2])
    expected, observed = ensemble.copy(), np.array([1.0, -1.0, 0.5])
    for site, y in zip(sites, observed, strict=True):
        increments = oracle.etkf(expected.T, expected.T[[site]], np.array([y]), np.eye(1)).T - expected
        expected += oracle.gaspari_cohn(oracle.distances(12)[site] / 1.6) * increments
    localization = Localization(Patches.of(ring(12), 1, 12, sites[:, None]), 1.6, np.ones(len(sites), bool))
    new = analyse(ensemble, ensemble[:, sites], observed, localization)
    np.testing.assert_allclose(new, expected, atol=1e-12)


def test_an_observation_on_which_the_members_agree_changes_nothing():
    ensemble = np.random.default_rng(0).normal(size=(4, 3))
    np.testing.assert_allclose(analyse(ensemble, np.ones((4, 1)), np.array([5.0]), None), ensemble)


def test_it_follows_the_exact_kalman_filter(run):
    assert_follows_the_kalman_filter(run, "eakf")


@pytest.mark.parametrize(
    ("options", "listed"),
    [({"members": 28, "inflation": 1.02}, 0.18), ({"members": 7, "inflation": 1.07, "localization": 10.92}, 0.23)],
)
def test_dappers_scores_on_lorenz96(run, options, listed):
    assert median_rmse(run, "lorenz96", options | {"method": "eakf", "rotate": True}) == pytest.approx(listed, rel=0.1)
