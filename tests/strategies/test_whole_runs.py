"""Posteriors from whole filter runs, against exact Kalman posteriors and published values."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from support import PRIOR, SWEEPS, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, RunError
from nenkf_dask.views.answer import answer_of
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

NILE = SWEEPS / "nile-posterior.toml"
FLOWS = pd.read_csv(SWEEPS / "nile.csv")["volume"].to_numpy()
QUICK = {"filter.members": 100, "estimate.draws": 100}


def distribution(prior):
    mean, std = prior["mean"], prior["std"]
    if prior.get("distribution") == "lognormal":
        variance = np.log1p((std / mean) ** 2)
        return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))
    return stats.truncnorm((prior.get("lower", -np.inf) - mean) / std, np.inf, mean, std)


def kalman_log_likelihood(data, transition, sigma, error, mean, std):
    """For many filters at once: ``transition`` is (filters, size, size), and the noises are (filters, size)."""
    identity = np.eye(transition.shape[-1])
    x = np.full((*sigma.shape, 1), mean)
    P = std**2 * identity
    total = 0.0
    for y in data:
        S = P + error[..., None] ** 2 * identity
        inverse = np.linalg.inv(S)
        d = y[:, None] - x
        total -= 0.5 * ((d.mT @ inverse @ d)[:, 0, 0] + np.linalg.slogdet(2 * np.pi * S)[1])
        x = transition @ (x + P @ inverse @ d)
        P = transition @ (P - P @ inverse @ P) @ transition.mT + sigma[..., None] ** 2 * identity
    return total


def exact_posterior(log_likelihood, priors, start):
    """Mean, deviation and log evidence, from 20,000 exact filters drawn widely around the peak."""

    def log_density(theta):
        log_prior = sum(distribution(prior).logpdf(column) for prior, column in zip(priors, theta.T, strict=True))
        return np.nan_to_num(log_prior + log_likelihood(theta), nan=-1e300, neginf=-1e300)

    def loss_and_gradient(theta):
        values = -log_density(theta + 1e-6 * np.eye(len(theta) + 1, len(theta)))
        return values[-1], (values[:-1] - values[-1]) / 1e-6

    peak = optimize.minimize(loss_and_gradient, start, jac=True).x
    hessian = optimize.approx_fprime(peak, lambda theta: loss_and_gradient(theta)[1], 1e-2 * abs(peak))
    proposal = stats.multivariate_t(peak, 1.5 * np.linalg.inv((hessian + hessian.T) / 2), df=4, seed=0)
    theta = proposal.rvs(20_000)
    log_weights = log_density(theta) - proposal.logpdf(theta)
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / (weights**2).sum() > 2000
    mean = np.average(theta, axis=0, weights=weights)
    std = np.average((theta - mean) ** 2, axis=0, weights=weights) ** 0.5
    return mean, std, log_weights.max() + np.log(weights.mean())


def assert_is_exact(result, exact):
    mean, std, log_evidence = exact
    np.testing.assert_allclose((result["estimate"] - mean) / std, 0, atol=0.25)
    np.testing.assert_allclose(result["estimate_std"] / std, 1, atol=0.2)
    np.testing.assert_allclose(result["log_evidence"], log_evidence, atol=0.5)
    np.testing.assert_allclose((result["posterior"].mean("draw") - mean) / std, 0, atol=0.3)
    assert (result["effective_draws"] >= 400).all()


def lognormal(mean, std):
    return {"mean": mean, "std": std, "distribution": "lognormal"}


def nile_log_likelihood(theta):
    return kalman_log_likelihood(FLOWS[:, None], np.eye(1), theta[:, :1], theta[:, 1:], 1100.0, 300.0)


def test_the_oracle_has_the_known_posterior_of_the_nile():
    mean, std, evidence = exact_posterior(nile_log_likelihood, [lognormal(50, 30), lognormal(100, 50)], [40, 120])
    np.testing.assert_allclose([*mean, *std, evidence], [42.1, 121.1, 13.5, 11.7, -641.7], atol=0.3)


@pytest.mark.parametrize(
    "priors",
    [
        [lognormal(50, 30), lognormal(100, 50)],
        [lognormal(300, 1000), lognormal(30, 100)],
        [{"mean": 20, "std": 40, "lower": 0.0}, {"mean": 200, "std": 40, "lower": 0.0}],
    ],
    ids=["good", "wide", "normal"],
)
def test_the_nile(run, priors):
    settings = {"repeats": 3, "estimate.prior": {"noise.sigma": priors[0], "filter.observation_std": priors[1]}}
    result = run(NILE, settings=settings)
    assert_is_exact(result, exact_posterior(nile_log_likelihood, priors, [40, 120]))
    assert summarize(result)["warnings"] == []


def coupled(x, forcing, t, dt, memory, coupling):
    return np.stack([memory * x[:, 0] + coupling * x[:, 1], 0.5 * x[:, 1]], axis=1) + forcing


@functools.cache
def coupled_record():
    rng = np.random.default_rng(0)
    x = np.zeros((1, 2))
    rows = []
    for _ in range(60):
        x = coupled(x, rng.normal(size=2) * [1.0, 1.5], 0, 1, 0.8, 0.4)
        rows.append(x[0] + rng.normal(size=2) * [0.8, 0.6])
    return np.array(rows)


def coupled_log_likelihood(theta):
    transition = np.stack([theta[:, :2], np.tile([0.0, 0.5], (len(theta), 1))], axis=1)
    return kalman_log_likelihood(coupled_record(), transition, theta[:, 2:4], theta[:, 4:], 0.0, 2.0)


@pytest.mark.parametrize(
    ("rate", "scale"), [((0.5, 0.3), (1.0, 0.4)), ((0.0, 1.0), (1.5, 1.0)), ((0.2, 0.2), (2.0, 0.6))], ids=str
)
def test_a_linear_model_with_six_parameters(run, rate, scale):
    priors = 2 * [{"mean": rate[0], "std": rate[1]}] + 4 * [lognormal(*scale)]
    paths = ["model.memory", "model.coupling", "noise.sigma[0]", "noise.sigma[1]"]
    paths += ["filter.observation_std[0]", "filter.observation_std[1]"]
    record = xr.DataArray(coupled_record(), {"time": np.arange(60)}, ("time", "x"), "y")
    experiment = Experiment(
        repeats=3,
        model={"name": coupled, "size": 2, "dt": 1.0},
        noise={"structure": "diagonal", "sigma": 1.0},
        initial={"mean": 0.0, "std": 2.0},
        observations={"file": record, "error_std": 1.0},
        filter={"members": 3000},
        estimate={"method": "posterior", "prior": dict(zip(paths, priors, strict=True))},
    )
    assert_is_exact(run(experiment), exact_posterior(coupled_log_likelihood, priors, [0.8, 0.4, 1, 1.5, 0.8, 0.8]))


def test_the_influenza_with_gaussian_errors_agrees_with_a_particle_markov_chain(run):
    gaussian = {"observations.distribution": None, "observations.dispersion": None, "observations.error_std": 15.0}
    result = run(SWEEPS / "influenza.toml", settings=gaussian | {"filter": {"members": 500}})
    assert (abs(result["estimate"].values - [1.77, 0.458]) < [0.13, 0.023]).all()
    np.testing.assert_allclose(result["estimate_std"][0], [0.13, 0.023], rtol=0.2)
    assert summarize(result)["warnings"] == []


def test_scores_and_outputs_are_those_of_a_fixed_filter_at_the_posterior_mean(run):
    result = run(NILE, settings=QUICK | {"output.crps": True})
    sigma, error = result["estimate"].values[0].tolist()
    settings = {"estimate": None, "noise.sigma": sigma, "filter.observation_std": error, "filter.members": 100}
    fixed = run(NILE, settings=settings | {"noise.sampling": "exact", "output.crps": True, "output.innovations": True})
    for name in ("log_likelihood", "crps", "analysis_mean", "innovations"):
        np.testing.assert_array_equal(result[name], fixed[name])


def test_the_evidence_prefers_the_model_that_has_the_higher_exact_evidence(run):
    result = run(NILE, settings={"grid.estimate.prior.noise.sigma.mean": [50.0, 500.0], "estimate.draws": 100})
    exact = [exact_posterior(nile_log_likelihood, [lognormal(m, 30), lognormal(100, 50)], [m, 100]) for m in (50, 500)]
    assert result["log_evidence"][0].item() == pytest.approx(exact[0][2], abs=0.5)
    assert exact[1][2] < exact[0][2] - 10
    assert "Best point, by log_evidence: estimate.prior.noise.sigma.mean = 50.0" in summary_text(summarize(result))


def test_the_forcing_of_a_chaotic_model_is_found_from_afar_and_called_rough(run):
    experiment = Experiment(
        cycles=600,
        spinup=100,
        model={"name": "lorenz96"},
        filter={"members": 24, "inflation": 1.02, "rotate": True, "initial_spread": 0.03},
        estimate={"method": "posterior", "draws": 100, "prior": {"model.forcing": {"mean": 12.0, "std": 3.0}}},
    )
    result = run(experiment)
    assert abs(result["estimate"].item() - 8) < 0.06
    assert 0.004 < result["estimate_std"].item() < 0.04
    assert "Warning: The log-likelihood is rough" in summary_text(summarize(result))


def test_it_stops_at_its_limit_and_says_so(run):
    result = run(NILE, settings={"filter.members": 100, "estimate.draws": 150, "estimate.max_runs": 250})
    assert result["converged"].item() == 0
    assert result["filter_runs"].item() <= 250
    assert "Warning: The sampler has not converged: it stopped at estimate.max_runs" in summary_text(summarize(result))


def fragile(x, forcing, t, dt, gain, fate):
    if gain > 40 and fate == "raise":
        raise ValueError("too much gain")
    return x + gain * forcing + (np.inf if gain > 40 else 0.0)


@pytest.mark.parametrize(("fate", "reason"), [("blow up", "blew up"), ("raise", "too much gain")])
def test_lost_draws_have_no_weight_and_are_counted(run, fate, reason):
    model = {"name": fragile, "size": 1, "dt": 1.0, "fate": fate}
    settings = QUICK | {"model": model, "noise.sigma": 1.0, "estimate.prior": {"model.gain": lognormal(35, 20)}}
    result = run(NILE, settings=settings)
    assert 35 < result["posterior"].max() <= 40
    lost = result["lost_draws"].item()
    (warning,) = summarize(result)["warnings"]
    failed = result["failed_filters"].item()
    beginning = f"1 estimate lost {failed} filter runs" if fate == "raise" else f"{lost} draws diverged or failed"
    assert warning.startswith(beginning)
    assert lost > 10
    assert reason in warning


def test_a_run_with_no_surviving_draw_has_no_estimate(run):
    prior = {"estimate.prior.noise.sigma": {"mean": 1e9, "std": 1.0}, "estimate.method": "posterior"}
    result = run(small(prior))
    assert result["status"].item() == 2
    assert result["estimate"].isnull().all()
    assert "Every draw from the prior was lost" in summary_text(summarize(result))


def test_a_model_that_always_fails_stops_the_job(run):
    def late(x, forcing, t, dt):
        if t > 1900:
            raise ValueError("no such year")
        return x + forcing

    with pytest.raises(RunError, match=r"Every draw from the prior was lost.*no such year"):
        run(NILE, settings=QUICK | {"model.name": late})


def test_two_peaks_are_listed_and_scored_at_the_best_draw(run):
    def symmetric(x, forcing, t, dt, gain):
        return x + abs(gain) * forcing

    prior = {"model.gain": {"mean": 0.0, "std": 50.0}}
    result = run(NILE, settings=QUICK | {"model.name": symmetric, "noise.sigma": 1.0, "estimate.prior": prior})
    summary = summarize(result)
    peaks = summary["estimates"][0]["peaks"]
    assert [peak["mass"] for peak in peaks] == pytest.approx([0.5, 0.5], abs=0.12)
    assert sorted(peak["parameters"]["model.gain"]["mean"] for peak in peaks) == pytest.approx([-42, 42], abs=8)
    assert result["log_likelihood"].item() > result["typical_log_likelihood"].item()
    (warning,) = summary["warnings"]
    assert warning.startswith("The posterior has several peaks")
    assert "Peak 1, with" in summary_text(summary)
    assert "of the filter at the best draw" in summary_text(summary)
    assert "Peaks of the posterior" in [table.title for table in answer_of(summary).tables]


@pytest.mark.parametrize(
    ("prior", "words"),
    [({"mean": 10.0, "std": 5.0, "upper": 12.0}, "Stuck at a bound"), ({"mean": 40.0, "std": 1.0}, "Not informed")],
)
def test_diagnostics(run, prior, words):
    result = run(NILE, settings=QUICK | {"estimate.prior": {"noise.sigma": prior}})
    assert f"Warning: {words}" in summary_text(summarize(result))


def test_a_grid_may_compare_it_with_the_nested_filters(run):
    result = run(small(PRIOR | {"grid.estimate.method": ["etkf", "posterior"], "estimate.filters": 4}))
    assert result["estimate"].notnull().all()
    assert result["log_evidence"].notnull().values.ravel().tolist() == [False, True]
    text = summary_text(summarize(result))
    assert "method = etkf (mean ± the outer filter's spread)" in text
    assert "method = posterior (posterior mean ± standard deviation)" in text
