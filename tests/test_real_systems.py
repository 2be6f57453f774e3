"""Operators, inputs, errors for each value, rejection, bounds and first states, in whole runs."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from filters.linear import linear_data, linear_experiment
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from support import PRIOR, SWEEPS, nenkf_here, small
from trial_process import one_trial_process  # noqa: F401

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.store.stored_plans import stored_plan
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

BUCKETS = """
import numpy as np

def step(x, forcing, t, dt, k, rain):
    upper, lower = x.T
    return x + dt * np.stack([rain - k * upper, k * upper - 0.2 * lower], axis=1) + forcing

def observe(x, t, k, rain, direct):
    return np.stack([x[:, 1], k * x[:, 0] + 0.2 * x[:, 1] + direct * rain], axis=1)
"""
CATCHMENT = """
[model]
name = "buckets.py:step"
size = 2
dt = 0.5
time_unit = "1D"
k = 0.6
direct = 0.1

[noise]
sigma = 0.3

[initial]
mean = 1.0
std = 2.0
time = -1.0

[inputs]
file = "catchment.csv"
columns = ["rain"]

[observations]
file = "gauge.csv"
operator = "buckets.py:observe"
columns = { flow = 1, level = 0 }
error_columns = { flow = "flow_error" }
error_std = 0.7

[filter]
members = 3000
"""
DAYS = 60


@pytest.fixture
def catchment(tmp_path):
    """The experiment's file, and the exact log-likelihood of its record."""
    rng = np.random.default_rng(0)
    rain = rng.exponential(2.0, DAYS + 1) * (rng.random(DAYS + 1) < 0.4)
    errors = rng.uniform(0.05, 1.0, DAYS)
    A = np.eye(2) + 0.5 * np.array([[-0.6, 0], [0.6, -0.2]])
    H = np.array([[0.6, 0.2], [0, 1]])
    drift = ((np.eye(2) + A) @ [0.5, 0])[:, None] * rain  # over two steps
    Q = 0.3**2 * (np.eye(2) + A @ A.T)
    x = np.ones(2)
    rows = []
    for day in range(DAYS):
        x = rng.multivariate_normal(A @ A @ x + drift[:, day], Q)
        rows.append(H @ x + [0.1 * rain[day + 1], 0] + rng.normal(0, [errors[day], 0.7]))
    values = np.where(rng.random((DAYS, 2)) < 0.2, np.nan, rows)

    exact = KalmanFilter(2, 2, design=H, selection=np.eye(2), transition=A @ A, state_cov=Q)
    exact.bind(values)
    exact["obs_cov"] = np.array([[errors**2, 0 * errors], [0 * errors, 0.49 + 0 * errors]])
    exact["obs_intercept"] = np.array([0.1 * rain[1:], 0 * errors])
    exact["state_intercept"] = drift[:, 1:]
    exact.initialize_known(A @ A @ np.ones(2) + drift[:, 0], 4 * A @ A @ A.T @ A.T + Q)

    dates = pd.date_range("2021-02-20", periods=DAYS + 1)
    pd.DataFrame({"date": dates, "Rain (mm)": rain}).to_csv(tmp_path / "catchment.csv", index=False)
    gauge = {"date": dates[1:], "level": values[:, 1], "flow": values[:, 0], "flow_error": errors}
    pd.DataFrame(gauge).to_csv(tmp_path / "gauge.csv", index=False)
    (tmp_path / "buckets.py").write_text(BUCKETS)
    (tmp_path / "catchment.toml").write_text(CATCHMENT)
    return tmp_path / "catchment.toml", exact.filter().llf


def test_an_operator_with_inputs_and_errors_for_each_value_has_the_exact_likelihood(run, catchment):
    file, exact = catchment
    result = run(file, settings={"repeats": 8})
    found = result["log_likelihood"].values
    assert found.std() < 0.4
    assert abs(found.mean() - exact) < 3 * found.std(ddof=1) / 8**0.5 + 0.05
    assert summarize(result)["warnings"] == []


@pytest.mark.parametrize("structure", [{}, {"noise.structure": "full", "noise.correlations": 0.3}], ids=str)
def test_the_compiled_forecasts_take_the_inputs_as_numpy_does(catchment, structure):
    plan = checked_plan(Experiment.load(catchment[0], structure | {"filter.members": 9}))
    (variant,) = plan.variants
    data = {0: RepeatData.measured(variant.system, plan.inputs.measurements)}
    batches = [Batch(variant.system, data, variant.settings.values[None], numpy_only=only) for only in (False, True)]
    for batch in batches:
        batch.advance(0, DAYS)
    np.testing.assert_allclose(*(batch.states.ensembles[..., :9] for batch in batches), atol=1e-10)


def test_the_store_keeps_the_inputs_and_notices_a_change_in_any(run, catchment, tmp_path):
    file, _ = catchment
    np.savetxt(tmp_path / "spread.txt", [2.0, 1.0])
    settings = {"filter.members": 10, "initial.std": "spread.txt", "grid.model.direct": [0.1, 0.2]}
    store = tmp_path / "out.zarr"
    run(file, store, settings=settings)
    planned = checked_plan(Experiment.load(file, settings))
    kept = stored_plan(store)
    assert kept.inputs.series.digest == planned.inputs.series.digest
    assert kept.inputs.measurements.digest == planned.inputs.measurements.digest
    np.testing.assert_array_equal(kept.variants[0].settings.values, planned.variants[0].settings.values)

    for name, path in (
        ("catchment.csv", "inputs.file"),
        ("gauge.csv", "observations.file"),
        ("spread.txt", "initial.std"),
    ):
        original = (tmp_path / name).read_text()
        (tmp_path / name).write_text(re.sub(r"[\d.e+]+$", "0.77", original))
        with pytest.raises(InputError, match=f"different experiment:\n  {path}"):
            run(file, store, settings=settings)
        (tmp_path / name).write_text(original)


TWIN = {
    "observations.simulate": True,
    "initial.time": None,
    "filter.initial_spread": 1.0,
    "filter.members": 40,
    "observations.reject": 6.0,
    "filter.lower": -5.0,
}


def test_a_twin_on_a_files_pattern_has_its_gaps_and_errors_with_every_filter(run, catchment, tmp_path):
    file, _ = catchment
    methods = [method for method in FILTERS if method not in ("hybrid", "particle")]  # They refuse observations.reject.
    settings = TWIN | {"repeats": 6, "grid.filter.method": methods, "output.innovations": True}
    result = run(file, tmp_path / "twin.zarr", settings=settings)
    assert "reject goes by the members" in str(result["reason"].sel(filter_method="etkf-adaptive").values[0])
    result = result.drop_sel(filter_method="etkf-adaptive")
    gaps = pd.read_csv(file.with_name("gauge.csv"))[["flow", "level"]].isna().to_numpy()
    assert (result["innovations"].isnull() == gaps).all()
    np.testing.assert_allclose(result["normalized_innovation"].mean("repeat"), 1, atol=0.15)
    np.testing.assert_allclose(result["rmse_pooled"].mean("repeat") / result["spread"].mean("repeat"), 1, atol=0.2)
    kept = stored_plan(tmp_path / "twin.zarr")
    np.testing.assert_array_equal(np.isnan(kept.inputs.pattern.values), gaps)


@pytest.mark.parametrize("method", ["etkf", "likelihood", "posterior"])
def test_every_estimator_finds_a_parameter_that_only_the_operator_takes(run, catchment, method):
    estimate = {"method": method, "filters": 6, "prior": {"model.direct": {"mean": 0.6, "std": 0.4}}}
    if method == "posterior":
        estimate["draws"] = 50
    result = run(catchment[0], settings=TWIN | {"estimate": estimate})
    assert abs(result["estimate"].item() - 0.1) < 3 * result["estimate_std"].item() < 0.3
    assert json.loads(result.attrs["true_values"]) == {"model.direct": 0.1}


def test_a_site_between_cells_is_the_operator_that_interpolates(run):
    def between(x, t):
        return np.stack([0.75 * x[:, 2] + 0.25 * x[:, 3], 0.5 * (x[:, 7] + x[:, 0])], axis=1)

    settings = {"observations.locations": [2.25, 7.5], "filter.localization": 2.0, "cycles": 15}
    interpolated = run(small(settings))
    assert run(small(settings | {"observations.operator": between}))["rmse"].item() == pytest.approx(
        interpolated["rmse"].item(), rel=1e-9
    )


@pytest.mark.parametrize("localization", [None, 1.0])
@pytest.mark.parametrize("error", [1e-6, 1e-10])
def test_two_gauges_with_errors_near_zero_have_the_exact_likelihood(run, error, localization):
    """Each time's likelihood is that of one exact value, times the density of the gauges' difference at 0."""
    flow = linear_data(0, 40)[:, 0]
    table = pd.DataFrame({"time": np.arange(40), "a": flow, "b": flow})
    settings = {"observations": {"file": table, "error_std": error}, "filter.localization": localization}
    experiment = linear_experiment(np.zeros((1, 2)), 100, settings)
    one = run(experiment, settings={"observations.columns": {"a": 0}})["log_likelihood"].item()
    two = run(experiment, settings={"observations.columns": {"a": 0, "b": 0}, "output.trajectory": True})
    assert two["log_likelihood"].item() == pytest.approx(one - 20 * np.log(4 * np.pi * error**2), abs=0.01)
    np.testing.assert_allclose(two["analysis_mean"][0, :, 0], flow, atol=1e-8)


def test_an_outlier_is_rejected_counted_and_costs_as_much_as_a_value_at_the_limit(run):
    data = linear_data(0, 60)
    spoilt, without = data.copy(), data.copy()
    spoilt[30, 1] = 500.0
    without[30, 1] = np.nan
    settings = {"observations.reject": 5.0, "output.trajectory": True}
    rejecting, missing = (run(linear_experiment(each, 200, settings)) for each in (spoilt, without))
    assert (rejecting["rejected"].item(), missing["rejected"].item()) == (1, 0)
    np.testing.assert_array_equal(rejecting["analysis_mean"], missing["analysis_mean"])
    cost = (missing["log_likelihood"] - rejecting["log_likelihood"]).item()
    assert 12.5 + 0.5 * np.log(2 * np.pi * 1.8) < cost < 12.5 + 0.5 * np.log(2 * np.pi * 4)
    assert "rejected = 1" in summary_text(summarize(rejecting))

    prior = {"estimate": {"filters": 5, "prior": {"noise.sigma": {"mean": 1.2, "std": 0.1}}}}
    rejecting, missing = (run(linear_experiment(each, 50, settings | prior)) for each in (spoilt, without))
    np.testing.assert_array_equal(rejecting["theta"], missing["theta"])


def test_rejecting_everything_is_not_the_best_score_and_gets_a_warning(run):
    tiny_errors = {"observations.error_covariance": None, "observations.error_std": 0.05, "observations.reject": 3.0}
    result = run(linear_experiment(linear_data(0, 100), 50, tiny_errors | {"grid.noise.sigma": [0.05, 1.5]}))
    assert result["log_likelihood"][1] > result["log_likelihood"][0]
    assert "The filter rejected" in summary_text(summarize(result.isel(noise_sigma=[0])))


def test_no_member_ends_beyond_its_bounds(run):
    settings = {"filter.lower": [0.0, -np.inf], "filter.upper": [np.inf, 0.5], "output.trajectory": True}
    data = linear_data(0, 50)
    free = run(linear_experiment(data, 50, {"output.trajectory": True}))["analysis_mean"][0]
    bounded = run(linear_experiment(data, 50, settings | {"filter.rotate": True}))["analysis_mean"][0]
    assert free[:, 0].min() < 0 <= bounded[:, 0].min()
    assert bounded[:, 1].max() <= 0.5 < free[:, 1].max()


def test_the_first_state_or_ensemble_comes_from_a_file(run, tmp_path):
    data = np.array([[np.nan, np.nan], [0.0, 0.0]])
    ensemble = np.random.default_rng(0).normal([3, -2], 1, (12, 2))
    np.save(tmp_path / "members.npy", ensemble)
    np.savetxt(tmp_path / "state.txt", [3.0, -2.0])
    for initial, mean in (
        ({"file": tmp_path / "members.npy"}, ensemble[:10].mean(axis=0)),
        ({"file": tmp_path / "state.txt", "std": 0.0}, [3, -2]),
    ):
        result = run(linear_experiment(data, 10, {"initial": initial, "output.trajectory": True}))
        np.testing.assert_allclose(result["analysis_mean"][0, 0], mean)


def decay(x, forcing, t, dt):
    return 0.9 * x


def test_the_posterior_of_the_initial_state_is_that_of_least_squares(run):
    shape = 0.9 ** np.arange(20)
    values = 5 * shape + np.random.default_rng(0).normal(size=20)
    experiment = Experiment(
        model={"name": decay, "size": 1, "dt": 1.0},
        initial={"std": 0.0},
        observations={"file": pd.DataFrame({"time": np.arange(20), "y": values}), "error_std": 1.0},
        estimate={"method": "posterior", "prior": {"initial.mean": {"mean": 0.0, "std": 10.0}}},
    )
    precision = shape @ shape + 0.01
    result = run(experiment)
    assert result["estimate"].item() == pytest.approx(shape @ values / precision, abs=0.2 * precision**-0.5)
    assert result["estimate_std"].item() == pytest.approx(precision**-0.5, rel=0.15)

    twin = run(experiment, settings={"observations.file": None, "cycles": 20, "initial.mean": 5.0})
    assert abs(twin["estimate"].item() - 5) < 3 * precision**-0.5
    assert json.loads(twin.attrs["true_values"]) == {"initial.mean": 5.0}


READS_A_FILE = """
from pathlib import Path
import numpy as np

LEVEL = float(np.loadtxt(Path(__file__).parent / "data" / "level.txt"))

def step(x, forcing, t, dt):
    return 0.5 * x + LEVEL + forcing
"""


def test_a_declared_file_travels_and_counts_and_an_undeclared_one_gets_a_warning(run, client, tmp_path):
    folder = tmp_path / "experiment"
    (folder / "data").mkdir(parents=True)
    (folder / "data" / "level.txt").write_text("500")
    (folder / "reads.py").write_text(READS_A_FILE)
    for name in ("nile-posterior.toml", "nile.csv"):
        shutil.copy(SWEEPS / name, folder)
    settings = {"model.name": "reads.py:step", "filter.members": 20, "estimate.draws": 20}
    undeclared = Experiment.load(folder / "nile-posterior.toml", settings)
    assert "Your code reads level.txt, which model.files does not list" in summary_text(summarize(run(undeclared)))

    declared = undeclared.with_settings({"model.files": ["data"]})
    store = tmp_path / "out.zarr"
    assert "model.files" not in summary_text(summarize(run(declared, store)))
    (folder / "data" / "level.txt").write_text("400")
    with pytest.raises(InputError, match=r"the file data/level.txt"):
        run(declared, store)
    shutil.rmtree(folder)  # Only the store has the file now.
    search = nenkf_dask.refine(store, step={"noise.sigma": 20.0}, client=client, progress=False)
    assert (search["status"] == 1).sum() >= 3


def test_a_text_called_files_is_still_a_parameter(run):
    def step(x, forcing, t, dt, files, command, timeout):
        return len(files + command) / timeout * x + forcing

    model = {"name": step, "size": 2, "dt": 1.0, "files": "a", "command": "b", "timeout": 4}
    assert run(linear_experiment(linear_data(0, 5), 10, {"model": model}))["status"].item() == 1


def test_the_energy_balance_preset_recovers_its_truth(run):
    result = run(SWEEPS / "energy-balance.toml", settings={"cycles": 40, "filter.members": 60, "estimate.draws": 40})
    assert (abs(result["estimate"] - [0.54, 1.59, 6.35]) < 3 * result["estimate_std"]).all()
    assert result["estimate_std"][0, 2] < 0.5


def test_a_large_system_is_sent_without_a_warning(run, recwarn):
    settings = {"model.size": 500_000, "cycles": 1, "spinup": 0, "truth.spinup_time": 0.0, "observations.every": 1}
    assert run(small(settings | {"filter": {"members": 2, "initial_spread": 1.0}}))["status"].item() == 1
    assert not [warning for warning in recwarn if "large graph" in str(warning.message)]


@pytest.mark.parametrize(
    ("edit", "assignments", "message"),
    [
        (("+ direct * rain], axis=1)", "+ direct * rain])"), [], "shape (2, 5). It should return real numbers"),
        (("return np.stack([x[:, 1], k", "return np.stack([x[:, 1] - x.mean(), k"), [], "depends on the other rows"),
        (("direct * rain", "direct * snow"), [], "buckets.py, line 9"),
        (("observe(x, t,", "observe(t, x,"), [], "should start with the arguments (x, t), not (t, x,"),
        (None, ["observations.columns.level=2"], "names output 2, but the operator has 2"),
        (None, ["observations.operator=square"], "there is no operator 'square'"),
        (None, ["model.direkt=1.0"], "Did you mean 'direct'"),
        (None, ["initial.time=-2.0"], "the run needs them from -2 to 59"),
        (None, ["initial.time=0.3"], "whole number of model steps before"),
        (None, ["model.rain=1.0"], "both one of inputs.columns and the parameter model.rain"),
        (None, ['inputs.columns=["snow"]'], "inputs.columns: "),
        (None, ['inputs.columns={rain="rain", heat="date"}'], "holds the times"),
        (None, ["inputs.missing=0"], "The input 'rain' is missing at the model time"),
        (None, ["space.shape=[3, 2]"], "has 6 cells, and space.fields is 1, but model.size is 2"),
        (None, ["space.shape=[1]"], "Set space.fields = 2"),
        (None, ["space.shape=[2]", "observations.locations=[0.5, 1.5]"], "[1.5] lies outside the space"),
        (None, ["observations.locations=[[0.5, 1.5]]"], "should have 2 rows, one for each output, with 1 coordinates"),
        (None, ["space.coordinates=[[0, 95], [0, 0]]", "space.sphere=true"], "A latitude lies between"),
        (None, ["space.coordinates=cells.csv"], "space.coordinates: "),
        (None, ["space.shape=[2]", "noise.structure=exponential", "noise.rho=1.0"], 'choose "gaussian"'),
        (None, ["filter.lower=1.0", "filter.upper=[2.0, 0.5]"], "variable 1 has 1.0 and 0.5"),
        (None, ["observations.reject=0.5"], "observations.reject should be at least 1"),
        (None, ["observations.error_std=0"], "a tiny error such as 1e-8 serves"),
        (None, ['model.files=["lost.so"]'], "there is no file"),
        (None, ["estimate.prior.initial.mean={mean=0, std=1}"], "cannot estimate [initial]"),
        (None, ["estimate.prior.noise.sigma={mean=1, std=1}", "estimate.localization=2.0"], "no estimated setting has"),
        (None, ["observations.simulate=true", "initial.time="], "Set filter.initial_spread"),
    ],
)
def test_bad_input_is_refused_before_the_run(catchment, edit, assignments, message):
    file, _ = catchment
    if edit:
        file.with_name("buckets.py").write_text(BUCKETS.replace(*edit))
    out = file.with_name("out.zarr")
    refused = nenkf_here("run", file, "--out", out, *(f"--set={assignment}" for assignment in assignments))
    assert (refused.returncode, out.exists()) == (2, False)
    assert message in refused.stderr


def test_bits_do_not_depend_on_the_packing(run):
    settings = {
        "space": {"shape": [2, 4], "periodic": True},
        "noise": {"structure": "gaussian", "sigma": 2.0, "length": 0.7},
        "observations": {"locations": [[0.5, 0.5], [1.2, 3.5], [0, 2]], "reject": 4.0},
        "filter": {"members": 8, "localization": 1.2},
        "estimate.filters": 4,
        "estimate.localization": 1.0,
        "estimate.prior.filter.localization": {"mean": 1.2, "std": 0.3, "lower": 0.5},
        "repeats": 2,
    }
    experiment = small(PRIOR | settings)
    reference = run(experiment, pack=1)
    assert reference.sizes["parameter"] == 9
    assert (reference["status"] == 1).all()
    for pack in (3, "auto"):
        xr.testing.assert_identical(run(experiment, pack=pack), reference)
