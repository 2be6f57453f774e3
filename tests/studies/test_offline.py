"""The offline fit."""

import json

import numpy as np
import pytest
import xarray as xr
from support import nenkf_here

import nenkf_dask
from nenkf_dask import Experiment
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.nature_run import run_nature


def test_the_fit_is_least_squares_on_the_whole_run():
    fit = nenkf_dask.offline(time=600, settings={"truth.spinup_time": 10.0})
    model = {"name": "lorenz96-two-scale"}
    experiment = Experiment(cycles=12_000, model=model, truth={"spinup_time": 10.0})
    states = run_nature(checked_plan(experiment).variants[0].nature, 0)
    x = states[:, :8]
    forcing = 20 - states[:, 8:].reshape(-1, 8, 32).sum(axis=2)
    a1, a0 = np.polyfit(x.ravel(), forcing.ravel(), 1)
    matrix = np.cov((a0 + a1 * x - forcing).T, bias=True)
    assert (fit["a0"].item(), fit["a1"].item()) == pytest.approx((a0, a1), rel=1e-9)
    np.testing.assert_allclose(fit["covariance_matrix"], matrix, atol=1e-8)
    assert fit["covariance"][2].item() == pytest.approx(np.mean([matrix[n, n - 2] for n in range(8)]), abs=1e-8)
    assert a0 == pytest.approx(19.169, abs=0.05)  # These two are the paper's values.
    assert a1 == pytest.approx(-0.813, abs=0.01)
    assert 0.005 < fit["covariance_error"][0] < 0.1


def test_the_split_truth_has_the_papers_residuals():
    split = {"model.dt": 0.005, "model.fast_dt": 0.001, "model.fast_steps": 4}
    fit = nenkf_dask.offline(time=1000, settings=split | {"truth.spinup_time": 10.0})
    misses = abs(fit["covariance"].values[:3] - [4.93, -0.55, 0.7])
    np.testing.assert_array_less(misses, [0.14, 0.06, 0.07])


def test_the_offline_command_keeps_its_store(tmp_path):
    arguments = "offline", "--out", tmp_path / "a.zarr", "--set", "truth.spinup_time=1", "--time"
    first = nenkf_here(*arguments, 5)
    assert "a0 = " in first.stdout
    assert nenkf_here(*arguments, 5).stdout == first.stdout
    assert nenkf_here(*arguments, 6).returncode == 2
    assert nenkf_here(*arguments, 5, "--set", "filter.members=3").returncode == 2
    shown = json.loads(nenkf_here("show", tmp_path / "a.zarr", "--json").stdout)
    assert shown["a1"] == xr.open_zarr(tmp_path / "a.zarr")["a1"]
    assert nenkf_here("show", tmp_path / "a.zarr", "--csv").stdout.count("\n") == 6
