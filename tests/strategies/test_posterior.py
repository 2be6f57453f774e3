"""The sampler alone, on log-likelihoods whose posterior is known."""

import numpy as np
import pytest
from scipy import stats

from nenkf_dask.estimators.prior import Prior
from nenkf_dask.strategies import importance, posterior, sampler
from nenkf_dask.strategies.interface import Problem
from nenkf_dask.strategies.mixture import Mixture, fit_mixture


def run_to_the_end(log_likelihood, parameters, seed, **options):
    """Return the answer and the last state. ``log_likelihood(z, streams)`` stands for the filter runs."""
    ones = np.ones(parameters)
    prior = Prior.from_moments(0 * ones, ones, -np.inf * ones, np.inf * ones, ones < 0)
    problem = Problem(prior, {"draws": 400} | options, seed)
    generations = posterior.start(problem)
    while True:
        request = posterior.ask(problem, generations)
        streams = np.broadcast_to(request.streams, len(request.theta))
        scores = {"log_likelihood": np.array(log_likelihood(request.theta, streams))}
        conclusion = posterior.tell(problem, generations, scores)
        if conclusion.answer:
            return conclusion.answer, generations
        generations = conclusion.state


def sample(log_likelihood, parameters, seed, draws=1000):
    """Return the last weighing."""
    answer, generations = run_to_the_end(log_likelihood, parameters, seed, draws=draws)
    assert answer["converged"]
    return sampler.weigh(generations)


@pytest.mark.parametrize("seed", range(6))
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
            x = z[:, 0]
            phases = {stream: np.random.default_rng([seed, stream]).uniform(0, 2 * np.pi, 12) for stream in {*streams}}
            waves = np.sin(np.outer(x, np.geomspace(100, 3000, 12)) + [phases[stream] for stream in streams])
            bumps = waves.sum(axis=1) / 6**0.5
            is_lost = abs(x + 1.3) > 0.1
            return np.where(is_lost, -2e5 - 1e5 * (x + 2) ** 2 + 5e3 * bumps, -1e5 * (x + 1.3) ** 2 + 10 * bumps)

        weighing = sample(log_likelihood, 1, seed, draws=200)
        mean, variance = importance.mean_and_covariance(weighing.z, weighing.weights)
        assert abs(mean.item() + 1.3) < 0.03
        assert 3 < weighing.roughness < 30
        assert weighing.log_evidence_error > weighing.roughness
        covered += abs(mean.item() + 1.3) < 1.645 * variance.item() ** 0.5
    assert covered >= 12


def two_peaks(z, _):
    """The peaks are 0.02 wide. They differ in the first parameter, and the one at -1.5 has a tenth of the mass."""
    peaks = [stats.multivariate_normal([x, 0.5], 0.02**2).logpdf(z) for x in (1.5, -1.5)]
    return np.logaddexp(np.log(0.9) + peaks[0], np.log(0.1) + peaks[1])


@pytest.mark.parametrize("seed", range(4))
def test_two_narrow_peaks_get_their_masses(seed):
    answer, _ = run_to_the_end(two_peaks, 2, seed)
    np.testing.assert_array_equal(answer["peak"], answer["posterior"][:, 0] < 0)
    assert answer["peak"].mean() == pytest.approx(0.1, abs=0.03)
    np.testing.assert_allclose(answer["best_draw"], [1.5, 0.5], atol=0.01)
    assert not answer["diagnostics"].any()
    assert answer["log_evidence"] == pytest.approx(stats.norm.logpdf([1.5, 0.5]).sum(), abs=0.15)


def ridge(z, _):
    """The ridge is a parabola, 0.02 thick."""
    return stats.norm.logpdf(z[:, 1], z[:, 0] ** 2 - 1, 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_curved_ridge_is_followed_to_its_ends(seed):
    x = np.linspace(-4, 4, 2001)
    density = stats.norm.pdf(x) * stats.norm.pdf(x**2 - 1)
    answer, _ = run_to_the_end(ridge, 2, seed)
    assert answer["converged"]
    assert not answer["peak"].any()
    assert ridge(answer["best_draw"][None], 0) > 0
    assert answer["estimate_std"][0] == pytest.approx(np.average(x**2, weights=density) ** 0.5, rel=0.08)
    assert answer["log_evidence"] == pytest.approx(np.log(np.trapezoid(density, x)), abs=0.15)


@pytest.mark.parametrize(
    "log_likelihood",
    [lambda z, _: np.minimum(-10 * z[:, 0], 300 * z[:, 0]), lambda z, _: stats.cauchy.logpdf(z[:, 0], 0, 0.01)],
    ids=["skewed", "heavy-tailed"],
)
def test_one_peak_is_not_called_two_and_is_scored_at_its_mean(log_likelihood):
    for seed in range(4):
        answer, _ = run_to_the_end(log_likelihood, 1, seed, draws=100)
        assert not answer["peak"].any()
        assert "best_draw" not in answer


def easy(z, _):
    return stats.norm.logpdf(z, [0.2, 0.8], [0.6, 0.2]).sum(axis=1)


def test_an_easy_posterior_is_cheap_and_its_generations_suit_forty_workers():
    for seed in range(5):
        answer, generations = run_to_the_end(easy, 2, seed)
        assert answer["filter_runs"] < 880
        assert ((generations.sizes + sampler.TRIALS) % 40 == 0).all()


def test_the_error_of_the_evidence_covers_its_true_errors_and_is_not_far_larger():
    exact = stats.norm.logpdf([0.2, 0.8], 0, np.hypot(1, [0.6, 0.2])).sum()
    answers = [run_to_the_end(easy, 2, seed, draws=100)[0] for seed in range(20)]
    in_standard_errors = [(answer["log_evidence"] - exact) / answer["log_evidence_error"] for answer in answers]
    assert 0.4 < np.mean(np.square(in_standard_errors)) ** 0.5 < 1.4


def test_many_draws_take_few_generations_and_their_densities_are_kept_rightly():
    answer, generations = run_to_the_end(easy, 2, 0, draws=20_000)
    assert len(generations.sizes) < 20
    assert answer["filter_runs"] < 30_000
    np.testing.assert_allclose(generations.log_proposals, generations.proposals.log_density(generations.z))


@pytest.mark.parametrize("max_runs", [500, 777])
def test_a_search_that_is_cut_short_keeps_its_limit_and_has_not_converged(max_runs):
    answer, _ = run_to_the_end(two_peaks, 2, 0, max_runs=max_runs)
    assert not answer["converged"]
    assert max_runs - 40 <= answer["filter_runs"] <= max_runs


def test_a_mixture_is_a_sum_of_scipys_student_ts():
    rng = np.random.default_rng(0)
    roots = np.tril(rng.uniform(0.5, 1.5, (2, 3, 3)))
    mixture = Mixture(np.array([50_000, 10]), rng.normal(size=(2, 3)), roots)
    z = mixture.draw(rng)
    first, second = (stats.multivariate_t(mixture.centres[k], roots[k] @ roots[k].T, df=8) for k in range(2))
    np.testing.assert_allclose(mixture.log_density(z), np.log(50_000 * first.pdf(z) + 10 * second.pdf(z)))
    np.testing.assert_allclose(np.cov(z[:50_000].T), 8 / 6 * roots[0] @ roots[0].T, rtol=0.05)


def test_a_fit_finds_the_mixture_that_the_weights_describe():
    rng = np.random.default_rng(0)
    z = rng.uniform(-5, 5, (20_000, 1))
    density = 0.25 * stats.norm.pdf(z[:, 0], -2, 0.3) + 0.75 * stats.norm.pdf(z[:, 0], 2, 0.6)
    mixture = fit_mixture(z, density / density.sum(), rng)
    mixture = mixture[mixture.centres[:, 0].argsort()]
    found = [mixture.shares, mixture.centres.ravel(), mixture.roots.ravel()]
    np.testing.assert_allclose(found, [[0.25, 0.75], [-2, 2], [0.3, 0.6]], atol=0.06)


def test_resampling_gives_each_draw_its_share_to_within_one():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(50, 0.3))
    counts = np.bincount(importance.resample(weights, rng, 400), minlength=50)
    assert (abs(counts - 400 * weights) < 1).all()
