"""A posterior finds out when its ensemble is too small."""

import numpy as np
import pytest
from filters.linear import linear_data, linear_experiment
from scipy import stats
from support import batch_of, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.estimators.prior import Prior
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.store.planning import plan_of
from nenkf_dask.strategies import posterior
from nenkf_dask.strategies.ensemble_size import members_that_would_do
from nenkf_dask.strategies.interface import Problem
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

POSTERIOR = {
    "estimate.method": "posterior",
    "estimate.draws": 100,
    "estimate.prior.noise.sigma": {"mean": 1.2, "std": 0.4, "distribution": "lognormal"},
}


def answer_for(log_likelihood, parameters, seed=0, **options):
    """``log_likelihood(θ, enlargement)`` stands for the filter runs. The prior is N(0, I)."""
    ones = np.ones(parameters)
    prior = Prior.from_moments(0 * ones, ones, -np.inf * ones, np.inf * ones, ones < 0)
    problem = Problem(prior, {"draws": 400} | options, seed)
    state = posterior.start(problem)
    runs = 1
    while True:
        request = posterior.ask(problem, state)
        runs += len(request.theta)
        scores = {"log_likelihood": log_likelihood(request.theta, request.enlargement)}
        conclusion = posterior.tell(problem, state, scores)
        if conclusion.answer:
            assert conclusion.answer["filter_runs"] == runs
            return conclusion.answer
        state = conclusion.state


@pytest.mark.parametrize("seed", range(3))
def test_the_shift_and_the_evidences_error_of_a_likelihood_whose_error_falls_with_the_members(seed):
    rng = np.random.default_rng(seed)
    root = 0.05 * rng.normal(size=(3, 5))
    covariance = root @ root.T
    bias = 0.4 * root @ rng.normal(size=5)

    def log_likelihood(theta, enlargement):
        return stats.multivariate_normal(bias / enlargement, covariance).logpdf(theta) - 8 / enlargement

    answer = answer_for(log_likelihood, 3, seed)
    exact_covariance = np.linalg.inv(np.eye(3) + np.linalg.inv(covariance))
    moved = exact_covariance @ np.linalg.solve(covariance, bias / 4 - bias)
    np.testing.assert_allclose(answer["ensemble_shift"], moved / np.sqrt(np.diag(exact_covariance)), atol=0.08)
    assert answer["log_evidence_error"] == pytest.approx(8, abs=0.7)


def test_a_shift_within_each_of_two_peaks_is_not_hidden_by_their_distance():
    def log_likelihood(theta, enlargement):
        return stats.norm(1 - 0.04 / enlargement, 0.03).logpdf(abs(theta[:, 0]))

    answer = answer_for(log_likelihood, 1)
    assert answer["peak"].max() == 1
    assert abs(answer["ensemble_shift"].item()) == pytest.approx(1.0, abs=0.15)


def test_a_check_whose_runs_are_lost_is_no_check():
    answer = answer_for(lambda theta, k: -0.5 * theta[:, 0] ** 2 * (1 if k == 1 else np.nan), 1)
    assert answer["converged"]
    assert np.isnan(answer["ensemble_shift"]).all()
    assert 0 < answer["log_evidence_error"] < 0.1


@pytest.mark.parametrize("max_runs", [100, 150, 401])
def test_the_check_fits_into_max_runs(max_runs):
    answer = answer_for(lambda theta, _: -50 * theta[:, 0] ** 2, 1, draws=20, max_runs=max_runs)
    assert answer["filter_runs"] <= max_runs
    assert answer["ensemble_shift"] == pytest.approx(0)


def test_the_members_that_would_do_are_rounded_up():
    assert [members_that_would_do(*case) for case in ((8, 0.55), (30, 4.11), (100, 0.301))] == [44, 1300, 310]


def test_an_enlarged_filter_is_the_one_with_so_many_members():
    settings = {"filter.initial_spread": 1.0, "noise.sampling": "exact", "output.trajectory": True}
    own = batch_of(plan_of(small(settings)))
    enlarged = Batch(own.system.enlarged(4), own.data, own.settings[0])
    expected = batch_of(plan_of(small(settings | {"filter.members": 120})))
    np.testing.assert_array_equal(enlarged.advance(0, 40).analysis_mean, expected.advance(0, 40).analysis_mean)


def test_a_file_of_members_keeps_its_moments_when_it_is_enlarged(tmp_path):
    members = np.random.default_rng(0).normal(size=(6, 2))
    np.save(tmp_path / "first.npy", members)
    own = batch_of(plan_of(linear_experiment(linear_data(0, 5), 6, {"initial": {"file": tmp_path / "first.npy"}})))
    first = own.data[0].first_ensemble(own.system.enlarged(4), 0, 0, own.settings[0])
    assert first[0].shape == (24, 2)
    np.testing.assert_allclose(first[0].mean(axis=0), members.mean(axis=0))
    np.testing.assert_allclose(np.cov(first[0].T), np.cov(members.T))


def test_random_sampling_with_few_members_is_warned_of_and_exact_sampling_is_not(run):
    experiment = linear_experiment(linear_data(0, 600), 8, POSTERIOR | {"grid.noise.sampling": ["random", "exact"]})
    both = run(experiment, pack="auto")
    random, exact = (both.sel(noise_sampling=[sampling]) for sampling in ("random", "exact"))

    # With exact sampling this filter is the Kalman filter, so it shows the other's true error.
    error = (exact["estimate"].item() - random["estimate"].item()) / exact["estimate_std"].item()
    assert abs(exact["ensemble_shift"].item()) < 1e-6
    assert 0.4 < random["ensemble_shift"].item() / error < 1.1
    loss = exact["log_evidence"].item() - random["log_evidence"].item()
    assert random["log_evidence_error"].item() == pytest.approx(loss, rel=0.4)

    def warnings(dataset):
        return [warning for warning in summarize(dataset)["warnings"] if "members" in warning]

    (warning,) = warnings(random)
    assert "four times its 8 move the mean of noise.sigma" in warning
    assert f"about {members_that_would_do(8, abs(random['ensemble_shift'].item())):,}" in warning
    assert not warnings(exact)
    assert "was not checked" in warnings(exact.drop_vars("ensemble_shift"))[0]
    assert not warnings(random.assign_coords(parameter=["filter.inflation"]))
    # Its evidence is lower by tens, but that is within its error, so the other point is not called better.
    assert loss > 10
    assert summarize(both)["as_good"]["points"] == 1


def test_a_correlated_noise_that_the_analysis_leaves_out_is_warned_of(run):
    """More members would not move this posterior, so their check cannot find its bias."""
    settings = POSTERIOR | {"noise.phi": 0.8, "estimate.draws": 20}
    swept = run(linear_experiment(linear_data(0, 20), 8, settings | {"grid.filter.update_noise": [False, True]}))
    for points, warns in (([0, 1], True), ([1], False)):
        warnings = summarize(swept.isel(filter_update_noise=points))["warnings"]
        assert any("leaves out a noise" in warning for warning in warnings) == warns
    summary = summarize(run(linear_experiment(linear_data(0, 20), 8, settings), pack="auto"))
    assert any("leaves out a noise that is correlated" in warning for warning in summary["warnings"])
    assert f"Advice: {summary['advice'][0]}" in summary_text(summary)
    assert "filter.update_noise = true" in summary["advice"][0]


def test_a_wide_lognormal_prior_of_a_posterior_keeps_its_mass_near_zero():
    wide = {"estimate.prior.filter.observation_std": {"mean": 100.0, "std": 1e4, "distribution": "lognormal"}}
    prior = plan_of(small({"estimate.method": "posterior"} | wide)).variants[0].system.strategy.prior
    assert stats.norm.cdf(prior.lower, prior.mean, prior.std).item() == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize(("lower", "upper", "warns"), [(0.0, 10.0, True), (0.5, 1.5, False)])
def test_a_prior_that_is_too_wide_for_the_nested_likelihood_is_warned_of(run, lower, upper, warns):
    prior = {"distribution": "uniform", "lower": lower, "upper": upper}
    settings = {"estimate.method": "likelihood", "estimate.prior.noise.sigma": prior, "noise.sampling": "exact"}
    summary = summarize(run(linear_experiment(linear_data(0, 1000), 8, settings)))
    assert any("is so wide" in warning for warning in summary["warnings"]) == warns
