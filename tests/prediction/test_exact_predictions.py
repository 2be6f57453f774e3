"""Smoothed states and forecasts, against the Kalman smoother and published values."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from prediction.linear_cases import ERROR, SIGMA, assert_near, exact, kalman_smoother, linear, matrix, record
from scipy import stats
from support import SWEEPS, own_model

from nenkf_dask import Experiment, InputError

RANDOM = {"noise.sampling": "random", "filter.members": 3000}


def smoother_of(prediction):
    return json.loads(prediction.attrs["prediction"])["smoother"]


def test_the_nile_has_the_levels_and_the_forecasts_of_durbin_and_koopman(run, predict):
    settings = {"grid": None, "noise.sigma": 1469.1**0.5, "observations.error_std": 15099**0.5}
    settings |= {"initial.mean": 0.0, "initial.std": 1e7**0.5, "noise.sampling": "exact"}
    nile = predict(run(SWEEPS / "nile.toml", settings=settings), ahead=30).isel(repeat=0, variable=0, column=0)
    levels = nile.sel(time=[1871, 1898, 1899])
    np.testing.assert_allclose(levels["state_mean"], [1111.2, 999.6, 950.9], atol=0.1)
    np.testing.assert_allclose(levels["state_std"], [63.5, 48.2, 48.2], rtol=0.04)
    flows = nile.sel(time=[1971, 1980, 2000])
    np.testing.assert_allclose(flows["observed_mean"], 798.4, atol=0.1)
    np.testing.assert_allclose(flows["observed_std"], [143.5, 183.9, 251.4], atol=0.1)
    normal = stats.norm.ppf(nile["quantile"].values)[:, None]
    np.testing.assert_allclose(
        (flows["observed_quantile"] - 798.4) / flows["observed_std"], normal * [1, 1, 1], atol=0.12
    )
    assert nile["is_forecast"].values.tolist() == [False] * 100 + [True] * 30


@pytest.mark.parametrize(
    ("settings", "smoother"),
    [
        ({}, "rts"),
        ({"compiled": False, "filter.rotate": True}, "rts"),
        ({"filter.method": "enkf", "filter.members": 2000}, "rts"),
        ({"filter.method": "eakf"}, "rts"),
        ({"filter.method": "enkf-n"}, "fixed-lag"),
        ({"filter.method": "hybrid", "filter.static_weight": 0.0}, "fixed-lag"),
        ({"filter.method": "linear.py:own_etkf", "filter.members": 300}, "fixed-lag"),
        ({"filter.method": "linear.py:shuffling", "filter.members": 300}, "fixed-lag"),
        ({"filter.localization": np.inf}, "fixed-lag"),
        ({"filter.localization": np.inf, "filter.rotate": True, "compiled": False}, "fixed-lag"),
        ({"filter.localization": np.inf, "filter.method": "eakf", "filter.update_noise": True}, "fixed-lag"),
        ({"filter.localization": np.inf, "filter.method": "hybrid", "filter.static_weight": 0.0}, "fixed-lag"),
        ({"filter.localization": np.inf, "filter.method": "linear.py:own_etkf", "filter.members": 300}, "fixed-lag"),
        (RANDOM | {"filter.method": "particle", "filter.members": 10_000}, "ancestors"),
    ],
)
def test_each_filter_smooths_through_gaps_and_forecasts_as_kalmans_does(settings, smoother, run, predict, tmp_path):
    prediction = predict(run(linear(tmp_path, record(), settings)), ahead=4)
    assert smoother_of(prediction) == smoother
    mean, std = exact(record(), 4)
    # With 400 members, a fixed lag's covariances have a random error of 0.05 in each of its ten updates.
    assert_near(prediction, mean, std, 0.3 if smoother == "fixed-lag" else 0.15)
    np.testing.assert_allclose(prediction["observed_std"][0, :, 0], np.hypot(std[:, 0], ERROR), rtol=0.05)


def test_correlated_noise_is_smoothed_as_a_part_of_the_state(run, predict, tmp_path):
    phi, eye = 0.8, np.eye(2)
    prediction = predict(run(linear(tmp_path, record(), {"noise.phi": phi, "filter.update_noise": True})), ahead=3)
    M = np.block([[matrix(2), phi * eye], [0 * eye, phi * eye]])
    Q = (1 - phi**2) * SIGMA**2 * np.block([[eye, eye], [eye, eye]])
    y = np.append(record()["y"], [np.nan] * 3)
    mean, std = kalman_smoother(y, M, Q, np.eye(4)[0], ERROR**2, np.zeros(4), np.diag([1, 1, SIGMA**2, SIGMA**2]))
    assert_near(prediction, mean[:, :2], std[:, :2], 0.01)


def test_inflation_is_smoothed_as_noise_that_follows_each_analysis(run, predict, tmp_path):
    prediction = predict(run(linear(tmp_path, record(), {"filter.inflation": 1.3, "filter.members": 2000})), ahead=2)
    mean, std = exact(record(), 2, inflation=1.3)
    std[29] *= 1.3  # The last state is the filter's own.
    assert_near(prediction, mean, std, 0.001, 0.04)


def test_a_hybrids_static_increments_are_not_magnified_backwards(run, predict):
    table = {"method": "hybrid", "members": 20, "initial_spread": 0.1}
    fit = run(Experiment(cycles=100, model={"name": "lorenz63"}, noise={"sigma": 0.01}, filter=table))
    with pytest.warns(UserWarning, match="too narrow"):
        prediction = predict(fit)
    assert np.sqrt(((prediction["state_mean"] - prediction["truth"]) ** 2).mean()) < fit["rmse_pooled"].item()


def test_a_filters_own_inflation_is_not_magnified_backwards(run, predict):
    table = {"method": "etkf-adaptive", "members": 40, "initial_spread": 0.1}
    model = {"model": {"name": "lorenz96", "size": 10}, "truth": {"model": {"forcing": 9.0}}, "noise": {"sigma": 0.1}}
    fit = run(Experiment(cycles=200, filter=table, **model))
    prediction = predict(fit)
    assert np.sqrt(((prediction["state_mean"] - prediction["truth"]) ** 2).mean()) < fit["rmse_pooled"].item()


def test_chance_correlations_do_not_spoil_a_fixed_lag(run, predict, tmp_path):
    settings = {"model.size": 15, "cycles": 150, "filter.members": 30}
    fit = run(own_model(tmp_path, "def step(x, forcing, t, dt):\n    return 0.9 * x + forcing", settings))
    prediction = predict(fit)
    assert smoother_of(prediction) == "fixed-lag"
    errors = prediction["state_mean"] - prediction["truth"]
    assert np.sqrt((errors**2).mean()) < fit["rmse_pooled"].item()
    assert (abs(errors) < 1.645 * prediction["state_std"]).mean() > 0.8


def test_the_last_state_is_the_fits_own_analysis_and_a_longer_forecast_begins_alike(run, predict):
    settings = {"repeats": 2, "cycles": 20, "spinup": 0, "grid": {"noise.sigma": [0.3, 2.0]}, "output.trajectory": True}
    fit = run(SWEEPS / "case1-grid.toml", settings=settings | {"filter.inflation": 1.05})
    short, long = predict(fit, ahead=2), predict(fit, ahead=400)
    best = fit.sel(noise_sigma=json.loads(short.attrs["prediction"])["best"]["noise.sigma"])
    assert best["rmse"].mean() == fit["rmse"].mean("repeat").min()
    np.testing.assert_array_equal(short["truth"][:, :20], best["truth"])
    np.testing.assert_allclose(short["state_mean"][:, 19], best["analysis_mean"][:, 19], atol=1e-8)
    np.testing.assert_allclose(short["state_std"][:, 19], best["analysis_spread"][:, 19], atol=1e-8)
    for name in ("state_mean", "observed_quantile", "truth", "twin_observations"):
        np.testing.assert_array_equal(long[name].isel(time=slice(22)), short[name])


def test_a_posteriors_draws_are_mixed(run, predict, tmp_path):
    table = record(12, gaps=False)
    prior = {"estimate": {"method": "posterior", "draws": 60, "prior": {"model.a": {"mean": 0.6, "std": 0.15}}}}
    fit = run(linear(tmp_path, table, prior | {"filter.members": 100}))
    prediction = predict(fit, ahead=8)
    means, stds = np.array([exact(table, 8, a=a) for a in fit["posterior"].values.ravel()]).swapaxes(0, 1)
    std = np.sqrt(np.mean(stds**2, axis=0) + means.var(axis=0))
    assert_near(prediction, means.mean(axis=0), std, 0.001, 0.02)
    assert std[-1, 0] > 1.1 * exact(table, 8, a=fit["estimate"].item())[1][-1, 0]
    quantiles = prediction["state_quantile"].values[0]
    levels = stats.norm.cdf(quantiles[:, None], means, stds).mean(axis=1)
    assert abs(levels - prediction["quantile"].values[:, None, None]).max() < 0.03


def test_a_model_with_no_noise_and_a_known_start_has_only_the_uncertainty_of_its_draws(run, predict, tmp_path):
    prior = {"estimate": {"method": "posterior", "draws": 20, "prior": {"model.a": {"mean": 0.6, "std": 0.15}}}}
    settings = {"noise": None, "initial": {"mean": 1.0, "std": 0.0}, "filter.members": 10}
    fit = run(linear(tmp_path, record(6, gaps=False), prior | settings))
    solutions = (fit["posterior"].values[0] + 0.3) ** np.arange(8)
    prediction = predict(fit, ahead=2).isel(repeat=0, variable=1)
    np.testing.assert_allclose(prediction["state_mean"], solutions.mean(axis=0))
    np.testing.assert_allclose(prediction["state_std"], solutions.std(axis=0), atol=1e-12)


def test_a_nested_estimate_gives_its_final_values(run, predict, tmp_path):
    prior = {"estimate": {"filters": 5, "prior": {"model.a": {"mean": 0.3, "std": 0.2}}}, "repeats": 2}
    fit = run(linear(tmp_path, record(), prior))
    prediction = predict(fit, ahead=2)
    for repeat in range(2):
        assert_near(prediction.isel(repeat=[repeat]), *exact(record(), 2, a=fit["estimate"][repeat].item()), 0.001)


@pytest.mark.parametrize("settings", [{}, {"filter.localization": np.inf}, RANDOM | {"filter.method": "particle"}])
def test_paths_take_the_models_steps(settings, run, predict, tmp_path):
    """In a gap and beyond the record, a path's steps have the model's noise, which unrelated members would exceed."""
    fit = run(linear(tmp_path, record(), settings))
    prediction = predict(fit, ahead=10, paths=500)
    paths = prediction["paths"].values[0]
    assert paths.shape == (500, 40, 2)
    steps = paths[:, 1:] - paths[:, :-1] @ matrix(2).T
    np.testing.assert_allclose(steps[:, [13, 14, 15, 29, 30, 38]].std(axis=(0, 2)), SIGMA, rtol=0.12)
    assert len(np.unique(paths[:, -1, 0])) == 500
    np.testing.assert_array_equal(predict(fit, ahead=10)["state_quantile"], prediction["state_quantile"])


def test_a_scenario_changes_the_forecast_alone(run, predict, tmp_path):
    fit = run(linear(tmp_path, record(), {"grid": {"model.a": [-0.9, 0.6]}}))
    prediction = predict(fit, ahead=5, settings={"model.a": 0, "model.push": 2.0})
    pushes = np.where(np.arange(35) >= 29, 2.0, 0.0)
    assert_near(prediction, *exact(record(), 5, pushes=pushes, later_M=matrix(2, 0.0), later_from=30), 0.001)


@pytest.fixture
def driven(tmp_path):
    """The record has dates, and the inputs begin before it and end with it."""
    table = record().assign(time=pd.date_range("2020-02-01", periods=30))
    rain = pd.DataFrame({"date": pd.date_range("2020-01-29", periods=43), "rain": np.sin(np.arange(43.0))})
    rain[:33].to_csv(tmp_path / "rain.csv", index=False)
    settings = {"model.name": "linear.py:driven", "model.time_unit": "1D"}
    settings["inputs"] = {"file": tmp_path / "rain.csv", "columns": ["rain"]}
    return table, rain, settings


def test_other_inputs_drive_the_forecast_by_their_dates(driven, run, predict, tmp_path):
    table, rain, settings = driven
    later = rain[20:].assign(rain=rain["rain"] + 3)
    prediction = predict(run(linear(tmp_path, table, settings)), ahead=6, settings={"inputs.file": later})
    pushes = rain["rain"].values[3:] + 3 * (np.arange(40) >= 29)
    assert_near(prediction, *exact(table, 6, pushes=pushes), 0.001)
    assert prediction["date"].values[-1] == np.datetime64("2020-03-07")


def test_a_longer_record_is_filtered_with_the_inputs_that_continue_the_fits(driven, run, predict, tmp_path):
    table, rain, settings = driven
    rain.assign(rain=rain["rain"][:26]).to_csv(tmp_path / "rain.csv", index=False)
    fit = run(linear(tmp_path, table[:23], settings))
    prediction = predict(fit, ahead=3, observations=table, settings={"inputs.file": rain[10:]})
    assert_near(prediction, *exact(table, 3, pushes=rain["rain"].values[3:]), 0.001)


RAIN = "def step(x, forcing, t, dt, rain):\n    return 0 * x + rain + 0.001 * forcing"


def test_a_twins_further_inputs_continue_its_own_in_model_time(run, predict, tmp_path):
    rain = pd.DataFrame({"time": pd.date_range("2020-06-01", periods=12), "rain": np.arange(12.0)})
    settings = {"cycles": 6, "truth": None, "model.time_unit": "1D", "filter.members": 20}
    fit = run(own_model(tmp_path, RAIN, settings | {"inputs": {"file": rain[:6], "columns": ["rain"]}}))
    with pytest.raises(InputError, match="numbers of model time"):
        predict(fit, ahead=3, settings={"inputs.file": rain[5:]})
    prediction = predict(fit, ahead=3, settings={"inputs.file": rain.assign(time=np.arange(12))[5:]})
    for name in ("state_mean", "truth"):
        np.testing.assert_allclose(prediction[name][0, -3:, 0], [5, 6, 7], atol=0.01)


@pytest.mark.parametrize("sites", [["a", "b"], [10.5, 20.5]])
def test_an_array_of_further_inputs_is_matched_by_its_labels(sites, run, predict, tmp_path):
    rain = xr.Dataset({"rain": (("time", "site"), np.tile([1.0, 2.0], (12, 1)))}, {"time": range(12), "site": sites})
    settings = {"cycles": 6, "truth": None, "filter.members": 20, "inputs": {"file": rain, "columns": ["rain"]}}
    fit = run(own_model(tmp_path, RAIN, settings))
    prediction = predict(fit, ahead=1, settings={"inputs.file": 3 * rain.isel(site=[1, 0])})
    np.testing.assert_allclose(prediction["state_mean"][0, -1], [3, 6], atol=0.01)
    with pytest.raises(InputError, match="The new inputs lack 'rain: site = "):
        predict(fit, ahead=1, settings={"inputs.file": rain.assign_coords(site=["c", "d"])})


def test_a_longer_record_brings_its_own_inputs(run, predict, tmp_path):
    table = record().assign(rain=np.cos(np.arange(30.0)))
    settings = {"model.name": "linear.py:driven", "inputs": {"file": tmp_path / "record.csv", "columns": ["rain"]}}
    fit = run(linear(tmp_path, table[:8], settings))
    table.to_csv(tmp_path / "longer.csv", index=False)
    prediction = predict(fit, ahead=1, observations=tmp_path / "longer.csv")
    assert_near(prediction, *exact(table, 1, pushes=table["rain"].values), 0.001)


def test_values_beyond_the_fitted_cycles_are_shown_and_not_used(run, predict, tmp_path):
    prediction = predict(run(linear(tmp_path, record(), {"cycles": 24})), ahead=8)
    assert_near(prediction, *exact(record()[:24], 8), 0.001)
    np.testing.assert_allclose(prediction["observations"][:, 0], [*record()["y"], np.nan, np.nan])


def test_later_values_are_compared_only_with_what_they_measure(run, predict, tmp_path):
    table = pd.DataFrame({"time": [0, 1, 2, 3, 5, 6], "y": [0.5, 0.7, 0.6, -0.2, 0.8, 0.9]})
    settings = RANDOM | {"filter.method": "particle", "observations.detection_limit": 0.0, "state.reset": [0]}
    prediction = predict(run(linear(tmp_path, table, settings | {"cycles": 3})), ahead=4)
    np.testing.assert_array_equal(prediction["observations"][3:, 0], [0.0, np.nan, np.nan, 0.9])


def test_counts_are_forecast_with_their_own_distribution(run, predict):
    experiment = Experiment.load(SWEEPS / "influenza.toml", {"estimate": None, "model.beta": 1.9, "model.gamma": 0.5})
    day = predict(run(experiment, settings={"cycles": 6, "filter.members": 2000}), ahead=2).isel(repeat=0, time=-1)
    ill = day.sel(variable="ill")
    mean, variance = ill["state_mean"].item(), ill["state_std"].item() ** 2
    assert day["observed_mean"].item() == pytest.approx(mean, rel=0.02)
    assert day["observed_std"].item() ** 2 == pytest.approx(variance + mean + (variance + mean**2) / 10, rel=0.1)
    assert (day["observed_quantile"] % 1 == 0).all()


def test_log_normal_observations_are_forecast_in_their_own_units(run, predict, tmp_path):
    table = record(8, gaps=False).assign(y=lambda table: np.exp(table["y"]))
    (tmp_path / "operator.py").write_text("import numpy as np\ndef observe(x, t):\n    return np.exp(x)\n")
    settings = {"observations.distribution": "lognormal", "observations.operator": "operator.py:observe"}
    prediction = predict(run(linear(tmp_path, table, settings)), ahead=2)
    mean, std = exact(record(8, gaps=False), 2)
    assert_near(prediction, mean, std, 0.001)
    logarithms = np.log(prediction["observed_quantile"].values[0, :, :, 0])
    normal = stats.norm.ppf(prediction["quantile"].values)[:, None]
    assert abs((logarithms - mean[:, 0]) / np.hypot(std[:, 0], ERROR) - normal).max() < 0.2


@pytest.mark.parametrize("method", ["etkf", "enkf-n", "etkf-adaptive"])
def test_a_small_localized_ensemble_gains_from_its_lag(method, run, predict):
    table = {"method": method, "members": 10, "localization": 5.0, "initial_spread": 0.3}
    table |= {"inflation": 1.04} if method == "etkf" else {}
    fit = run(Experiment(cycles=150, model={"name": "lorenz96", "size": 20}, filter=table))
    with pytest.warns(UserWarning, match="With 10 members.*82%"):
        prediction = predict(fit)
    error = np.sqrt(((prediction["state_mean"] - prediction["truth"]) ** 2).mean()).item()
    assert error < 0.85 * fit["rmse_pooled"].item()
    assert 0.6 < np.sqrt((prediction["state_std"] ** 2).mean()).item() / error < 1.6
