"""The ETKF that learns its inflation."""

import numpy as np
import oracle
import pytest
from filters.linear import linear_data, linear_experiment, problem
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, objective
from nenkf_dask.filters.etkf_adaptive import analyse, learn


@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_kalman_update_of_the_inflated_forecast(seed):
    ensemble, operator, observed = problem(seed)
    update = analyse(ensemble, ensemble @ operator.T, observed, {"learned_inflation": 1.3}, None, 0.04)
    inflated = ensemble.mean(axis=0) + 1.3 * (ensemble - ensemble.mean(axis=0))
    mean, covariance = oracle.kalman_update(inflated, operator, observed)
    np.testing.assert_allclose(update.ensemble.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(update.ensemble.T), covariance, atol=1e-10)
    predicted = operator @ np.cov(inflated.T) @ operator.T
    np.testing.assert_allclose(update.predicted_root.T @ update.predicted_root, predicted, atol=1e-10)


def test_it_learns_the_factor_by_which_a_forecasts_variance_is_too_small():
    rng = np.random.default_rng(0)
    factors = [1.0]
    for _ in range(4000):
        factors.append(learn(factors[-1], rng.normal(0.0, np.sqrt(2.5 * 0.8 + 1), 20), 20 * 0.8, 0.1**2))
    assert np.mean(factors[1000:]) == pytest.approx(2.5, abs=0.08)


def test_it_makes_up_for_a_noise_that_is_too_small_and_its_likelihood_shows_that():
    data = linear_data(0, 200)
    data[50:53] = np.nan
    experiment = linear_experiment(data, 20, {"compiled": False, "noise.sigma": 0.5, "filter.method": "etkf-adaptive"})
    fixed, learning = objective(experiment, ["filter.inflation_std"])([[0.0], [0.3]])
    plain = objective(experiment, ["noise.sigma"], settings={"filter.method": "etkf"})([0.5])
    assert fixed == pytest.approx(plain, rel=1e-10)
    assert learning > plain + 50
    assert objective(experiment, ["filter.inflation_std"], "learned_inflation")([0.3]) > 1.3


def test_without_tuning_it_is_within_a_tenth_of_the_best_fixed_inflation_on_lorenz96():
    experiment = Experiment(
        cycles=1400, spinup=400, repeats=2, model={"name": "lorenz96"}, filter={"members": 24, "initial_spread": 0.03}
    )
    fixed = objective(experiment, ["filter.inflation"], "rmse")(np.linspace(1.0, 1.04, 9)[:, None])
    adaptive = objective(experiment, ["filter.inflation"], "rmse", settings={"filter.method": "etkf-adaptive"})
    assert adaptive([1.0]) < 1.1 * np.nanmin(fixed)
