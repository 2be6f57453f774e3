"""Forecast scores and the climate, against the exact Kalman filter and against arithmetic done here."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import PRIOR, batch_of, nenkf_here, own_model, small

from nenkf_dask import InputError, report
from nenkf_dask.scores.forecasts import Leads
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.scoring import scores_of_filters
from nenkf_dask.store.planning import plan_of

LINEAR = "def step(x, forcing, t, dt, a):\n    return a * x + forcing\n"
LEADS = [1, 3, 10]
BOTH = {"output.leads": [1, 4], "output.climate": True}


def scores_of(experiment):
    batch = batch_of(plan_of(experiment, None, None))
    batch.advance(0, batch.system.cycles)
    return scores_of_filters(batch.system, batch.states[0])


def exact_forecast_std(a, q, r):
    analysis = 1.0
    for _ in range(100):
        forecast = a**2 * analysis + q
        analysis = forecast * r / (forecast + r)
    return np.sqrt([a ** (2 * lead) * analysis + q * (1 - a ** (2 * lead)) / (1 - a**2) for lead in LEADS])


def linear(folder, settings):
    base = {"cycles": 2400, "spinup": 50, "model.a": 0.9, "model.size": 16, "filter.members": 200, "output": None}
    return own_model(folder, LINEAR, base | settings)


def test_forecasts_of_a_linear_model_are_the_exact_kalman_filters(tmp_path):
    scores = scores_of(linear(tmp_path, {"output.leads": LEADS}))
    std = exact_forecast_std(0.9, 0.25, 1.0)
    np.testing.assert_allclose(scores["forecast_spread"][0], std, rtol=0.02)
    np.testing.assert_allclose(scores["forecast_rmse"][0], std, rtol=0.05)
    np.testing.assert_allclose(scores["forecast_crps"][0], std / np.sqrt(np.pi), rtol=0.05)


def test_without_a_truth_forecasts_are_verified_against_later_observations_with_gaps(tmp_path):
    rng = np.random.default_rng(0)
    x = np.zeros((2400, 16))
    for k in range(1, len(x)):
        x[k] = 0.9 * x[k - 1] + 0.5 * rng.standard_normal(16)
    y = x + 2 * rng.standard_normal(x.shape)
    y[:, 0] = np.where(np.arange(len(y)) % 50 == 7, np.nan, y[:, 0])
    file = xr.DataArray(y, dims=("time", "x"), coords={"time": np.arange(len(y), dtype=float)}, name="y")
    data = {"truth": None, "filter.initial_spread": None, "observations": {"file": file, "error_std": 2.0}}
    scores = scores_of(linear(tmp_path, {"output.leads": LEADS} | data))
    std = np.hypot(exact_forecast_std(0.9, 0.25, 4.0), 2.0)
    np.testing.assert_allclose(scores["forecast_spread"][0], std, rtol=0.02)
    np.testing.assert_allclose(scores["forecast_rmse"][0], std, rtol=0.05)
    np.testing.assert_allclose(scores["forecast_crps"][0], std / np.sqrt(np.pi), rtol=0.05)


def test_the_climate_distance_is_hellingers_between_two_normal_climates(tmp_path):
    settings = {"cycles": 800, "filter.members": 10, "model.a": 0.5, "output.climate": True}
    scores = scores_of(linear(tmp_path, settings | {"grid": {"noise.sigma": [0.25, 0.5]}}))
    exact = np.sqrt(1 - np.sqrt(2 * 0.25 * 0.5 / (0.25**2 + 0.5**2)))
    assert scores["climate_distance"][0] == pytest.approx(exact, rel=0.05)
    assert scores["climate_distance"][1] < 0.04
    centres = scores["climate_centre"][0, 0]
    density = scores["climate_model"][0, 0] / (centres[1] - centres[0])
    np.testing.assert_allclose(density, stats.norm.pdf(centres, scale=0.25 / np.sqrt(0.75)), atol=0.04)


@pytest.mark.parametrize("settings", [{}, {"compiled": False}, {"filter.method": "enkf", "noise.sampling": "exact"}])
def test_side_runs_change_no_bit_of_the_filter_and_keep_theirs_through_cuts_and_packing(settings):
    settings = settings | {"grid": {"noise.sigma": [1.5, 2.0, 2.5]}}
    plain = scores_of(small(settings))
    whole = scores_of(small(settings | BOTH))
    for name, values in plain.items():
        np.testing.assert_array_equal(whole[name], values)

    batch = batch_of(plan_of(small(settings | BOTH), None, None), [1])
    for first in range(0, 40, 7):
        batch = Batch(batch.system, batch.data, batch.settings[0], states=batch.states.copy())
        batch.advance(first, min(first + 7, 40))
    for name, values in scores_of_filters(batch.system, batch.states[0]).items():
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(whole[name][1:2], values)


def test_every_forecast_is_verified_at_every_lead_within_the_run():
    for scored, interval in ((100, 1), (700, 3), (2300, 11)):
        starts = Leads.within((1, 20), scored).starts(50, 50 + scored)
        assert (starts[0], starts.step) == (50, interval)
        assert 50 + scored - 20 - interval <= starts[-1] < 50 + scored - 20


def test_a_nested_estimate_is_unchanged_by_its_forecasts(run):
    settings = PRIOR | {"estimate.filters": 3}
    scored = run(small(settings | BOTH), pack=2)
    xr.testing.assert_equal(scored["theta"], run(small(settings), pack=3)["theta"])
    assert scored["lead"].values.tolist() == [1, 4]
    assert (scored["forecast_rmse"].diff("lead") > 0).all()


def test_a_model_that_blows_up_without_analyses_is_never_the_best_and_is_named(run, tmp_path):
    source = "def step(x, forcing, t, dt, a):\n    return a * x + forcing\n"
    settings = {"model.a": 0.5, "grid": {"model.a": [0.1, 0.5, 1e6]}, "repeats": 2, "score": "climate_distance"}
    results = run(own_model(tmp_path, source, settings | BOTH), tmp_path / "a.zarr")
    assert (results["status"] == 1).all()
    assert results["climate_distance"].isnull().all("repeat").values.tolist() == [False, False, True]
    summary = json.loads(nenkf_here("show", tmp_path / "a.zarr", "--json").stdout)
    assert summary["best"]["point"]["model.a"] < 1
    assert any("In 2 of the runs that are done, scores of output.climate are NaN" in w for w in summary["warnings"])
    assert "The two climates" in report(results)._html


def test_an_exception_in_a_side_run_fails_the_run_and_says_where(tmp_path):
    source = "def step(x, forcing, t, dt):\n    assert abs(x).max() < 1e4\n    return 2 * x + forcing\n"
    truth = {"truth.model": {"name": "lorenz63", "size": 3, "dt": 0.01}, "model.size": 3, "noise": None}
    settings = {"model.dt": 0.01, "output.climate": True, "compiled": False}
    batch = batch_of(plan_of(own_model(tmp_path, source, truth | settings), None, None))
    batch.advance(0, 30)
    assert batch.states.reason[0, 0].startswith("In the free run for the climate: mine.py, line 4")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"output.leads": [5, 1]}, r"Write \[1, 5\]"),
        ({"output.leads": [30]}, "only 30 follow the spin-up"),
        ({"output.leads": True}, "a list of cycles"),
        ({"output.leads": [0]}, "a list of cycles"),
        ({"score": "forecast_crps"}, "only with output.leads"),
        ({"score": "forecast_crps[2]", "output.leads": [1]}, r"forecast_crps\[1\]"),
        ({"score": "spread"}, "Neither its lower nor its higher"),
        ({"score": "log_evidence"}, "Choose from: .*rmse"),
        ({"score": "rsme"}, "rmse"),
        ({"grid": {"score": ["rmse"]}}, "cannot be swept"),
        ({"model": {"name": "command", "command": ["true"], "size": 8, "dt": 0.005}} | BOTH, "with a program"),
    ],
)
def test_what_cannot_be_scored_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        plan_of(small(settings), None, None)


def test_any_stored_score_ranks_a_sweep_with_its_own_margin(run, tmp_path):
    store = tmp_path / "a.zarr"
    grid = {"noise.sigma": [0.2, 2.0, 8.0], "observations.error_std": [0.5, 1.0]}
    results = run(small(BOTH | {"grid": grid, "repeats": 3, "score": "forecast_crps"}), store)

    def shown(*arguments):
        return json.loads(nenkf_here("show", store, "--json", *arguments).stdout)

    for arguments, name, values in [
        ((), "forecast_crps[4]", results["forecast_crps"].sel(lead=4)),
        (("--score", "forecast_rmse[1]"), "forecast_rmse[1]", results["forecast_rmse"].sel(lead=1)),
        (("--score", "climate_distance"), "climate_distance", results["climate_distance"]),
    ]:
        summary = shown(*arguments)
        means = values.mean("repeat")
        assert summary["score"] == name
        assert summary["scores"][name]["mean"] == pytest.approx(means.min().item())
        assert summary["best"]["point"]["noise.sigma"] == means.min("observations_error_std").idxmin().item()
        assert summary["as_good"]["margin"] > 0

    assert "different observations" in shown("--score", "log_likelihood")["unranked"]["observations.error_std"]
    assert nenkf_here("show", store, "--csv").stdout.partition("\n")[0].endswith("forecast_crps[4]")
    assert "output.crps" in nenkf_here("show", store, "--score", "crps").stderr
    page = report(results, score="forecast_rmse")._html
    assert "Forecast RMSE at lead 4 against noise.sigma" in page
    assert "Skill and spread against the lead" in page

    reranked = run(store, reuse=store, settings={"score": "rmse"})
    xr.testing.assert_equal(reranked, results)
    assert reranked.attrs["score"] == "rmse"
