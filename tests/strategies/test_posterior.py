"""The sampler alone, on log-likelihoods whose posterior is known."""

import numpy as np
import pytest
from scipy import stats

from nenkf_dask.estimators.prior import Prior
from nenkf_dask.strategies import importance, posterior
from nenkf_dask.strategies.importance import Proposal
from nenkf_dask.strategies.interface import Problem


def sample(log_likelihood, parameters, seed, draws=1000):
    """The last weighing. ``log_likelihood(z, streams)`` stands for the filter runs."""
    rng = np.random.default_rng(seed)
    ones = np.ones(parameters)
    problem = Problem(
        Prior.from_moments(0 * ones, ones, -np.inf * ones, np.inf * ones, ones < 0), {"draws": draws}, seed
    )
    generations = posterior.start(problem)
    for _ in range(80):
        streams = posterior.ask(problem, generations).streams
        generations.log_likelihoods[-1] = log_likelihood(generations.points[-1], streams)
        weighing = posterior.weigh(generations)
        if weighing.has_converged(draws):
            return weighing
        generations = posterior.extend(generations, weighing, rng)
    raise AssertionError("It has not converged.")


@pytest.mark.parametrize("seed", range(12))
def test_random_gaussian_likelihoods_narrow_correlated_and_far_out_in_the_prior(seed):
    rng = np.random.default_rng(seed)
    d = 1 + seed % 6
    root = rng.normal(size=(d, d + 2)) * 10 ** rng.uniform(-2.5, -0.5, (d, 1))
    covariance = root @ root.T
    peak = rng.normal(size=d) * 3
    weighing = sample(lambda z, _: stats.multivariate_normal(peak, covariance).logpdf(z), d, seed)

    exact_covariance = np.linalg.inv(np.eye(d) + np.linalg.inv(covariance))
    exact_mean = exact_covariance @ np.linalg.solve(covariance, peak)
    exact_std = np.sqrt(np.diag(exact_covariance))
    mean, found = importance.mean_and_covariance(weighing.z, weighing.weights)
    assert weighing.tempering == 1
    np.testing.assert_allclose((mean - exact_mean) / exact_std, 0, atol=0.12)
    np.testing.assert_allclose(np.sqrt(np.diag(found)), exact_std, rtol=0.08)
    exact_evidence = stats.multivariate_normal(np.zeros(d), np.eye(d) + covariance).logpdf(peak)
    assert weighing.log_evidence == pytest.approx(exact_evidence, abs=0.15)


def test_lost_runs_have_no_weight_and_count_in_the_evidence():
    weighing = sample(lambda z, _: np.where(z[:, 0] > 1, 0.0, np.nan), 1, seed=0)
    assert weighing.lost_draws > 50
    assert (weighing.weights @ weighing.z).item() == pytest.approx(stats.truncnorm(1, np.inf).mean(), abs=0.04)
    assert weighing.log_evidence == pytest.approx(stats.norm.logsf(1), abs=0.07)


def test_luck_that_all_the_runs_share_is_not_roughness():
    weighing = sample(lambda z, streams: -50 * z[:, 0] ** 2 + 30 * np.sin(streams), 1, seed=0)
    assert weighing.roughness < 1e-6
    assert weighing.tempering == 1


def test_a_rough_well_in_a_rougher_plateau_is_found_and_its_interval_holds_the_peak():
    covered = 0
    for seed in range(20):

        def log_likelihood(z, streams, seed=seed):
            """Bumps of size 10 on every scale down to 0.002, which differ from one stream to the next."""
            values = []
            for x, stream in zip(z[:, 0], streams, strict=True):
                phases = np.random.default_rng([seed, stream]).uniform(0, 2 * np.pi, 12)
                bumps = np.sin(np.geomspace(100, 3000, 12) * x + phases).sum() / 6**0.5
                is_lost = abs(x + 1.3) > 0.1
                values.append(
                    -2e5 - 1e5 * (x + 2) ** 2 + 5e3 * bumps if is_lost else -1e5 * (x + 1.3) ** 2 + 10 * bumps
                )
            return values

        weighing = sample(log_likelihood, 1, seed, draws=200)
        mean, variance = importance.mean_and_covariance(weighing.z, weighing.weights)
        assert abs(mean.item() + 1.3) < 0.03
        assert 3 < weighing.roughness < 30
        covered += abs(mean.item() + 1.3) < 1.645 * variance.item() ** 0.5
    assert covered >= 12


def test_a_proposal_is_scipys_student_t():
    rng = np.random.default_rng(0)
    root = np.tril(rng.uniform(0.5, 1.5, (3, 3)))
    proposal = Proposal(rng.normal(size=3), root)
    z = proposal.draw(rng, 50_000)
    reference = stats.multivariate_t(proposal.centre, root @ root.T, df=8)
    np.testing.assert_allclose(proposal.log_density(z), reference.logpdf(z))
    np.testing.assert_allclose(np.cov(z.T), 8 / 6 * root @ root.T, rtol=0.05)


def test_resampling_gives_each_draw_its_share_to_within_one():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(50, 0.3))
    counts = np.bincount(importance.resample(weights, rng, 400), minlength=50)
    assert (abs(counts - 400 * weights) < 1).all()
