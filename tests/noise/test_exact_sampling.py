"""Exact sampling gives a small ensemble the moments, and on a linear model the likelihood, of the exact filter."""

import numpy as np
import pytest
from filters.linear import ERRORS, TRANSITION, kalman, linear_data, linear_experiment
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from support import batch_of, own_model, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError, objective
from nenkf_dask.noise.exact_sampling import fewest_members, made_exact
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.store.planning import plan_of
from nenkf_dask.views.recommendation import noise_advice

EXACT = {"noise.sampling": "exact"}
POSTERIOR = {"estimate.method": "posterior", "estimate.prior.noise.sigma": {"mean": 1.0, "std": 0.3}}


def log_likelihood(experiment):
    batch = batch_of(plan_of(experiment))
    batch.advance(0, batch.system.cycles)
    return batch.states.totals["log_likelihood"].item()


@pytest.mark.parametrize("seed", range(8))
def test_draws_get_exact_moments_beside_states_of_any_units_and_rank(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 6)
    members = fewest_members(size, size, is_correlated=False)
    spread = rng.standard_normal((members, size))
    spread[:, -1] = [spread[:, 0], 0.0, spread[:, -1]][seed % 3]
    units = 10.0 ** rng.integers(-30, 30, size)
    u = made_exact(rng.standard_normal((members, size)), units * (100 + spread))
    np.testing.assert_allclose(u.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(np.cov(u.T), np.eye(size).squeeze(), atol=1e-9)
    np.testing.assert_allclose(u.T @ spread, 0, atol=1e-8)


def test_a_known_state_takes_no_direction_from_the_draws():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((9, 2))
    rounded = 0.3 * (1 + 2e-16 * rng.standard_normal((9, 2)))
    np.testing.assert_allclose(made_exact(draws, rounded), made_exact(draws), atol=1e-12)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("method", "std"), [("etkf", 2.0), ("etkf", 0.0), ("eakf", 2.0)])
def test_six_members_have_the_kalman_filters_likelihood(compiled, method, std):
    data = linear_data(0, 60)
    data[np.random.default_rng(1).random(data.shape) < 0.25] = np.nan
    settings = EXACT | {"compiled": compiled, "filter.method": method, "initial.mean": 0.7, "initial.std": std}
    found = log_likelihood(linear_experiment(data, 6, settings))
    assert found == pytest.approx(kalman(data, TRANSITION, 1.2, ERRORS, 0.7, std).llf, abs=1e-7)


@pytest.mark.parametrize("compiled", [True, False])
def test_updated_correlated_noise_has_the_likelihood_of_the_augmented_kalman_filter(compiled):
    data = linear_data(2, 60)
    phi = 0.8
    one = np.eye(2)
    exact = KalmanFilter(2, 4, 2, design=np.hstack([one, 0 * one]), selection=np.vstack([one, one]))
    exact["transition"] = np.block([[TRANSITION, phi * one], [0 * one, phi * one]])
    exact["state_cov"] = 1.2**2 * (1 - phi**2) * one
    exact["obs_cov"] = ERRORS
    exact.bind(data)
    exact.initialize_known(np.zeros(4), np.diag([4, 4, 1.2**2, 1.2**2]))
    settings = EXACT | {"compiled": compiled, "noise.phi": phi, "filter.update_noise": True}
    assert log_likelihood(linear_experiment(data, 8, settings)) == pytest.approx(exact.filter().llf, abs=1e-7)


def test_the_sum_of_many_steps_is_exact(tmp_path):
    """A random walk is observed every 700 steps, which are too many to be drawn at once."""
    source = "def step(x, forcing, t, dt):\n    return x + forcing"
    experiment = own_model(tmp_path, source, EXACT | {"cycles": 4, "observations.every": 700})
    variance = 0.5**2
    spreads = []
    for _ in range(4):
        variance = 1 / (1 / variance + 1)
        spreads.append(np.sqrt(variance))
        variance += 700 * 0.5**2
    window = batch_of(plan_of(experiment)).advance(0, 4)
    np.testing.assert_allclose(window.analysis_spread[0, 0, :, 0], spreads, rtol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"grid.noise.phi": [0.0, 0.9]},
        {"observations.every": 25, "filter.update_noise": True, "filter.rotate": True},
        {"noise.structure": "exponential", "noise.rho": 0.3, "filter.localization": 2.0},
        {"noise.structure": "gaussian", "noise.length": 1.0, "filter.method": "enkf"},
    ],
)
def test_the_kernel_agrees_with_numpy(settings):
    plan = plan_of(small(EXACT | {"cycles": 12, "output.trajectory": True} | settings))
    fast = batch_of(plan)
    plain = Batch(fast.system, fast.data, fast.settings[0], numpy_only=True)
    np.testing.assert_allclose(fast.advance(0, 12).analysis_mean, plain.advance(0, 12).analysis_mean, atol=1e-8)


def test_a_filter_has_the_same_bits_among_others(tmp_path):
    """The model runs in Python, where several filters are stacked."""
    source = "def step(x, forcing, t, dt):\n    return np.sort(x, axis=1) * 0.8 + forcing"
    plan = plan_of(own_model(tmp_path, source, EXACT | {"grid.noise.phi": [0.0, 0.5, 0.9], "observations.every": 3}))
    together = batch_of(plan).advance(0, 30).analysis_mean[0]
    for point in range(3):
        np.testing.assert_array_equal(batch_of(plan, [point]).advance(0, 30).analysis_mean[0, 0], together[point])


def test_the_likelihood_is_smooth_in_sigma():
    f = objective(small(EXACT | {"filter.update_noise": True}), ["noise.sigma"])
    values = f(2 + 1e-3 * np.arange(6)[:, None])
    assert abs(np.diff(values, 3)).max() < 1e-5 < abs(np.diff(values)).min()


@pytest.mark.parametrize(
    ("settings", "needed"), [({}, 26), ({"noise.phi": 0.0}, 18), ({"noise.phi": 0.0, "grid.noise.phi": [0.0, 0.5]}, 26)]
)
def test_too_few_members_are_told_how_many_would_do(settings, needed):
    assert plan_of(small(EXACT | settings | {"filter.members": needed})).variants[0].system.has_exact_sampling
    with pytest.raises(InputError, match=f"at least {needed} members"):
        plan_of(small(EXACT | settings | {"filter.members": needed - 1}))


def test_the_truth_knows_nothing_of_the_sampling():
    for settings in ({}, {"noise": None, "grid.noise.sigma": [1.0, 2.0]}):
        keys = {plan_of(small(settings | more)).variants[0].nature.key(0) for more in ({}, EXACT)}
        assert len(keys) == 1
    with pytest.raises(InputError, match=r"truth\.noise\.sampling has no effect"):
        plan_of(small({"truth.noise.sampling": "exact"}))


def test_a_posterior_is_exact_by_default_where_its_members_suffice():
    def are_exact(settings, edition=None):
        plan = plan_of(small(settings | {"grid.filter.members": [25, 26]}), edition=edition)
        return [variant.system.has_exact_sampling for variant in plan.variants]

    assert are_exact(POSTERIOR) == [False, True]
    assert are_exact(POSTERIOR, edition=2) == [False, False]
    assert are_exact(POSTERIOR | {"noise.sampling": "random"}) == [False, False]
    assert are_exact(POSTERIOR | {"estimate.method": "likelihood"}) == [False, False]


def test_the_objective_of_a_posterior_has_its_sampling():
    data = linear_data(0, 30)
    f = objective(linear_experiment(data, 6, POSTERIOR), ["noise.sigma"])
    assert f([0.9]) == pytest.approx(kalman(data, TRANSITION, 0.9, ERRORS, 0.0, 2.0).llf, abs=1e-7)


def test_both_keys_are_advised_together_and_with_enough_members():
    def advice(settings, varied=("noise.sigma",)):
        return " ".join(noise_advice(plan_of(small(settings)).resolved, varied))

    both = 'filter.update_noise = true and noise.sampling = "exact"'
    assert f"{both}." in advice({})
    assert f"{both}." in advice(EXACT)
    assert f"{both}, with at least 26 members." in advice({"filter.members": 12, "filter.update_noise": True})
    assert both in advice({"noise.phi": 0.0}, ["noise.phi"])
    assert not advice(EXACT | {"filter.update_noise": True})
    assert not advice({"noise.phi": 0.0})
    assert both in advice({}, ["model.a0"])
    assert not advice({"noise": None}, ["model.a0"])
    assert not advice({}, ["filter.inflation"])
