"""Uniform, log-uniform, gamma, beta and exponential priors, against closed forms and conjugate posteriors."""

import numpy as np
import pytest
from scipy import special, stats
from support import small

from nenkf_dask import InputError
from nenkf_dask.estimators.diagnostics import Diagnosis, diagnose, diagnose_posterior
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.prior_keys import central_value
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.unknowns import build_unknowns
from nenkf_dask.methods.declarations import FINITE, POSITIVE, Interval
from nenkf_dask.strategies import posterior
from nenkf_dask.strategies.interface import Problem


def flat(lower, upper, distribution="uniform"):
    return {"distribution": distribution, "lower": lower, "upper": upper}


def gamma(mean, std, **bounds):
    return {"distribution": "gamma", "mean": mean, "std": std, **bounds}


def beta(mean, std, **bounds):
    return gamma(mean, std, **bounds) | {"distribution": "beta"}


def beta_of_shapes(a, b):
    return beta(a / (a + b), (a * b / (a + b + 1)) ** 0.5 / (a + b))


def exponential(mean, **bounds):
    return {"distribution": "exponential", "mean": mean, **bounds}


def prior_of(*entries, valid=FINITE):
    settings = Settings()
    for i in range(len(entries)):
        settings.add(f"model.p{i}", 0.5, valid)
    return build_unknowns({f"model.p{i}": entry for i, entry in enumerate(entries)}, settings).prior


def theta_at(z, entry, valid=FINITE):
    return Problem(prior_of(entry, valid=valid), {}, 0).theta(z[:, None])[:, 0]


def test_draws_have_the_closed_form_moments_beside_normal_and_log_normal_ones():
    cases = [
        (gamma(2.0, 1.0), 2.0, 1.0),
        (flat(-1, 2), 0.5, 3 / 12**0.5),
        (gamma(3.0, 0.5) | {"distribution": "normal"}, 3.0, 0.5),
        (flat(1.0, np.e, "loguniform"), np.e - 1, ((np.e**2 - 1) / 2 - (np.e - 1) ** 2) ** 0.5),
        (beta(0.2, 0.1), 0.2, 0.1),
        (gamma(3.0, 0.5) | {"distribution": "lognormal"}, 3.0, 0.5),
        (exponential(3.0, lower=1.0), 4.0, 3.0),  # It has no memory.
        (beta(0.5, 12**-0.5, lower=0.4, upper=0.7), 0.55, 0.3 / 12**0.5),  # This beta is uniform.
        (gamma(5.0, 2.0), 5.0, 2.0),
    ]
    entries, mean, std = zip(*cases, strict=True)
    prior = prior_of(*entries)
    theta = prior.draw(np.random.default_rng(0), 10_000)
    draws = prior.natural(theta)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / std, 0, atol=0.04)
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.04)
    np.testing.assert_allclose(prior.coordinates(draws), theta, atol=1e-8)


@pytest.mark.parametrize(
    ("entry", "side", "tail"),
    [
        (flat(0.0, 2.0), -1, lambda x: x / 2),
        (exponential(3.0), -1, lambda x: -np.expm1(-x / 3)),
        (exponential(3.0, lower=1.0), 1, lambda x: np.exp(-(x - 1) / 3)),
        (gamma(2.0, 2**0.5), 1, lambda x: (1 + x) * np.exp(-x)),
        (beta_of_shapes(3, 2), -1, lambda x: 4 * x**3 - 3 * x**4),
        (beta_of_shapes(2, 100), 1, lambda x: (1 - x) ** 100 * (1 + 100 * x)),
    ],
)
def test_a_quantile_has_the_tail_probability_of_its_normal_score(entry, side, tail):
    z = np.linspace(0, 34, 35)
    np.testing.assert_allclose(tail(theta_at(side * z, entry)), special.ndtr(-z), rtol=1e-8)


@pytest.mark.parametrize(
    "entry",
    [flat(0, 1), flat(1e-9, 1, "loguniform"), gamma(0.1, 0.5), exponential(0.5), beta(0.5, 0.175), beta(0.5, 0.45)],
)
def test_theta_is_monotone_and_inside_a_settings_open_range_however_far_out(entry):
    z = np.concatenate([[-1e4], np.linspace(-60, 60, 241), [1e4]])
    for valid in (POSITIVE, Interval(-1.0, 1.0)):
        theta = theta_at(z, entry, valid)
        assert valid.holds(theta).all() and (theta > 0).all()
        assert (np.diff(theta) >= -1e-14 * theta[1:]).all()
        assert theta[0] < 1.001e-9  # No margin is cut off.


def test_conjugate_posteriors_and_their_evidence():
    """Nine events in two units of time, 14 successes in 20 trials, and none in 8."""
    problem = Problem(prior_of(gamma(2.0, 1.0), beta_of_shapes(2, 5), flat(0, 1)), {"draws": 1000}, seed=0)
    generations = posterior.start(problem)
    while generations is not None:
        rate, p, q = posterior.ask(problem, generations).theta.T
        log_likelihood = special.xlogy(9, rate) - 2 * rate + special.xlogy(14, p) + special.xlog1py(6, -p)
        conclusion = posterior.tell(problem, generations, {"log_likelihood": log_likelihood + special.xlog1py(8, -q)})
        generations = conclusion.state
    answer = conclusion.answer
    exact = [stats.gamma(13, scale=1 / 4), stats.beta(16, 11), stats.beta(1, 9)]
    for i, marginal in enumerate(exact):
        found = [answer[name][i] for name in ("estimate", "estimate_std", "estimate_lower", "estimate_upper")]
        expected = [marginal.mean(), marginal.std(), *marginal.interval(0.9)]
        np.testing.assert_allclose(found, expected, atol=0.2 * marginal.std())
    of_rate = special.gammaln(13) - 13 * np.log(4) - special.gammaln(4) + 4 * np.log(2)
    evidence = of_rate + special.betaln(16, 11) - special.betaln(2, 5) - np.log(9)
    assert answer["log_evidence"] == pytest.approx(evidence, abs=0.1)
    assert answer["diagnostics"].tolist() == [0, 0, Diagnosis.AT_BOUND]


@pytest.mark.parametrize(
    ("entry", "last", "expected"),
    [
        (flat(0, 2), stats.uniform(0, 2), Diagnosis.UNINFORMED),
        (flat(0, 2), stats.expon(0, 0.01), Diagnosis.AT_BOUND),
        (flat(0, 1000), stats.norm(2, 0.1), 0),
        (flat(1e-6, 1, "loguniform"), stats.lognorm(1.2, scale=1e-3), 0),
        (gamma(20.0, 10.0), stats.gamma(4, scale=5), Diagnosis.UNINFORMED),
        (gamma(20.0, 10.0), stats.norm(30, 2), 0),
    ],
)
def test_both_kinds_of_estimate_get_the_diagnosis(entry, last, expected):
    prior = prior_of(entry)
    members = last.ppf((np.arange(30) + 0.5) / 30)[:, None]
    first = prior.natural(prior.evenly_spread(np.random.default_rng(0), 30))
    assert diagnose(np.stack([first, members, members]), prior).item() == expected
    assert diagnose_posterior(prior.coordinates(members), prior).item() == expected


@pytest.mark.parametrize(
    ("path", "entry", "key", "words"),
    [
        ("noise.sigma", {"distribution": "uniform", "lower": 0}, ".upper", "is missing"),
        ("noise.sigma", {"mean": 1}, ".std", "is missing"),
        ("noise.sigma", flat(0, 2) | {"mean": 1}, ".mean", "has no effect"),
        ("noise.sigma", exponential(1, std=1), ".std", "has no effect"),
        ("noise.sigma", flat(2, 1), ".upper", "greater than lower"),
        ("noise.sigma", flat([0, 0], [1, 2, 3]), ".upper", "should have 2 values"),
        ("noise.sigma", flat(0, 1, "loguniform"), ".lower", "takes its logarithm"),
        ("noise.sigma", flat(-1, 3), ".lower", "outside the values of noise.sigma"),
        ("noise.phi", flat(0, 1.5), ".upper", "which run from -1 to 1"),
        ("noise.phi", flat(0, 3), "", "the middle between the ends"),
        ("noise.phi", gamma(-0.5, 1), ".mean", "outside the gamma distribution"),
        ("noise.phi", beta(0.5, 0.5), ".std", "Choose less than 0.5"),
        ("noise.phi", beta(0.2, 0.1, lower=-1, upper=1), ".lower", "Bounds only truncate it"),
        ("noise.sigma", beta(2, 0.1), ".mean", "runs from 0 to 1"),
        ("noise.sigma", gamma(1, 0.1, lower=50), "", "should lie between lower and upper"),
        ("noise.sigma", gamma(1, 1, lower=1, upper=1 + 1e-12), "", "almost no mass"),
    ],
)
def test_a_mistake_is_refused_with_its_key(path, entry, key, words, tmp_path):
    with pytest.raises(InputError, match=words) as caught:
        Plan(small({f"estimate.prior.{path}": entry}).to_dict(), Inputs(tmp_path), "")
    assert caught.value.key == f"estimate.prior.{path}{key}"


def test_a_swept_distribution_is_checked_at_each_point(tmp_path):
    settings = {"estimate.prior.noise.sigma": gamma(1, 1)}
    settings["grid.estimate.prior.noise.sigma.distribution"] = ["gamma", "exponential"]
    with pytest.raises(InputError, match=r"At the grid point .*std has no effect"):
        Plan(small(settings).to_dict(), Inputs(tmp_path), "")


def test_a_list_of_ends_stands_in_for_a_setting_that_is_not_written():
    assert central_value(flat(1, [2, 5])) == [1.5, 3.0]


@pytest.mark.parametrize("method", ["etkf", "likelihood"])
def test_the_nested_filters_find_the_noise_or_say_that_an_end_is_in_the_way(run, method):
    settings = {"cycles": 600, "estimate.filters": 8, "estimate.method": method}
    settings |= {"estimate.prior.noise.sigma": flat(0.0, 5.0), "grid.estimate.prior.noise.sigma.upper": [1.8, 5.0]}
    result = run(small(settings))
    stuck, free = result["estimate"].values.ravel()
    assert 1.7 < stuck < 1.8 and free == pytest.approx(2.2, abs=0.35)
    assert (result["estimate_lower"] < result["estimate"]).all() and result["estimate_upper"].values.flat[0] < 1.8
    assert result["diagnostics"].values.ravel().tolist() == [Diagnosis.AT_BOUND, 0]
