"""Whole runs against exact Kalman filters and published values."""

import numpy as np
import pandas as pd
import pytest
from filters.linear import ERRORS, TRANSITION, kalman, linear_data, linear_experiment
from support import SWEEPS, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment
from nenkf_dask.views.ranking import best_point

NILE = pd.read_csv(SWEEPS / "nile.csv")


def nile(flows, sigma, error):
    return kalman(flows, np.eye(1), sigma, np.eye(1) * error**2, 1100.0, 300.0)


def test_the_oracle_has_the_published_likelihood():
    assert nile(NILE["volume"], 38.33, 122.88).llf == pytest.approx(-639.19, abs=0.07)


@pytest.mark.parametrize("gaps", ["none", "missing values", "missing rows"])
def test_nile_likelihood_and_best_point(run, gaps, tmp_path):
    table = NILE.astype(float)
    table.loc[[*range(20, 35), 60, 61, 80] if gaps != "none" else [], "volume"] = np.nan
    (table.dropna() if gaps == "missing rows" else table).iloc[::-1].to_csv(tmp_path / "flow.csv", index=False)
    dataset = run(SWEEPS / "nile.toml", settings={"observations.file": tmp_path / "flow.csv"})
    sigmas, errors = dataset["noise_sigma"].values, dataset["filter_observation_std"].values
    error = (
        dataset["log_likelihood"].sel(noise_sigma=40, filter_observation_std=125).item()
        - nile(table["volume"], 40, 125).llf
    )
    finer = ((s, e) for s in np.arange(sigmas[0], sigmas[-1], 2) for e in np.arange(errors[0], errors[-1], 2))
    shortfall = (
        max(nile(table["volume"], *point).llf for point in finer)
        - nile(table["volume"], *best_point(dataset).point.values()).llf
    )
    assert abs(error) < 1
    assert shortfall < 0.3


@pytest.mark.parametrize("gaps", [False, True])
def test_linear_model_with_correlated_errors(run, gaps):
    data = linear_data(0, 100)
    data[(np.random.default_rng(1).random(data.shape) < 0.25) & gaps] = np.nan
    grid = {"grid.noise.sigma": {"start": 0.8, "stop": 1.6, "step": 0.05}, "output.trajectory": True}
    dataset = run(linear_experiment(data, 1000, grid)).isel(repeat=0)
    exact = {sigma: kalman(data, TRANSITION, sigma, ERRORS, 0.0, 2.0) for sigma in np.arange(80, 161) / 100}
    error = dataset["log_likelihood"].sel(noise_sigma=1.2).item() - exact[1.2].llf
    shortfall = max(found.llf for found in exact.values()) - exact[dataset["log_likelihood"].idxmax().item()].llf
    assert abs(error) < 1
    assert shortfall < 0.3
    at_truth, spread = dataset.sel(noise_sigma=1.2), np.sqrt(exact[1.2].filtered_state_cov.diagonal())
    np.testing.assert_allclose(at_truth["analysis_mean"], exact[1.2].filtered_state.T, atol=0.25)
    np.testing.assert_allclose(at_truth["analysis_spread"], spread, rtol=0.1)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_likelihood_estimate_is_the_maximum_likelihood_one(run, diagonal):
    data = linear_data(2, 1000)
    prior = {"noise.sigma": {"mean": 2.0, "std": 0.6, "distribution": "lognormal"}}
    estimate = {"method": "likelihood", "filters": 6, "diagonal": diagonal, "prior": prior}
    result = run(linear_experiment(data, 200, {"estimate": estimate}))
    sigmas = np.arange(1.0, 1.4, 0.005)
    likelihoods = np.array([kalman(data, TRANSITION, sigma, ERRORS, 0.0, 2.0).llf for sigma in sigmas])
    exact_std = (-2 * np.polyfit(sigmas, likelihoods, 2)[0]) ** -0.5
    assert abs(result["estimate"].item() - sigmas[likelihoods.argmax()]) < result["estimate_std"].item()
    assert result["estimate_std"].item() == pytest.approx(exact_std, rel=0.25)
    assert result["diagnostics"].item() == 0


@pytest.mark.parametrize(
    ("options", "published"),
    [({"members": 24, "inflation": 1.013}, 0.18), ({"members": 7, "inflation": 1.04, "localization": 7.28}, 0.22)],
    ids=["Sakov and Oke 2008", "Bocquet 2011"],
)
def test_published_lorenz96_scores(run, options, published):
    options = options | {"rotate": True, "initial_spread": 0.03}
    dataset = run(Experiment(cycles=2400, spinup=400, repeats=5, model={"name": "lorenz96"}, filter=options))
    assert dataset["rmse"].median().item() == pytest.approx(published, abs=0.02)  # such a filter can lose the truth


def test_an_exact_filter_has_flat_ranks_and_the_gaussian_crps(run):
    data = linear_data(3, 3000)
    dataset = run(linear_experiment(data, 99, {"spinup": 10, "output": {"crps": True, "rank_histogram": True}}))
    counts = dataset["rank_histogram"].values.reshape(5, 20).sum(axis=1)
    assert counts.sum() == 2 * 2990
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.12)
    stds = np.sqrt(kalman(data, TRANSITION, 1.2, ERRORS, 0.0, 2.0).forecasts_error_cov[..., -1].diagonal())
    assert dataset["crps"].item() == pytest.approx(stds.mean() / np.sqrt(np.pi), rel=0.04)


def test_a_twins_trajectory_has_its_scores(run):
    dataset = run(
        small({"output": {"trajectory": True, "rank_histogram": True}, "observations.variables": [0, 2, 4, 6]})
    )
    scored = dataset.isel(repeat=0, cycle=slice(10, None))
    errors = ((scored["analysis_mean"] - scored["truth"]) ** 2).mean("variable") ** 0.5
    assert errors.mean().item() == pytest.approx(scored["rmse"].item(), rel=1e-12)
    assert scored["rank_histogram"].sum() == 30 * 8
