"""A model's steps that are taken apart from the filter, by member or in another process, give the usual results."""

import contextvars
import sys

import numpy as np
import pytest
import xarray as xr
from support import SWEEPS, batch_of, nenkf_here, own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError, lending
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.experiment.systems.nature import NatureError

SOURCE = """
import ctypes, os, time

def plain(x, forcing, t, dt, a):
    return np.array(sorted([a * np.sin(x + t) + forcing], key=id)[0])

def drawing(x, forcing, t, dt, a, rng):
    return a * x + forcing + rng.normal(size=x.shape)

def by_numba(x, forcing, t, dt, a):
    new = a * np.sin(x) + forcing
    while abs(new[0, 0]) > 1e3:
        new /= 2
    return new

by_numba.coupled_members = True

def troubled(x, forcing, t, dt, a):
    if t > 0 and x[1] > 1.9:
        raise ValueError(repr(t))
    return (0.8 * x + forcing) * (np.inf if t > 0 and x[0] > a else 1.0)

troubled.per_member = True

def hanging(x, forcing, t, dt, a):
    if a > 1 and t > 2:
        ctypes.PyDLL(None).sleep(3600)  # This holds the GIL.
    return a * x + forcing

def sleepy(x, forcing, t, dt, a):
    time.sleep(3600 if a > 1 and t == -9_997 else 0.11 * (t == 0))
    return 0.8 * x + forcing

sleepy.per_member = True

def threads(x, forcing, t, dt, a):
    return 0 * x + float(os.environ.get("OMP_NUM_THREADS", 0))
"""


def experiment_of(folder, function, settings):
    own = {"model.name": f"{folder}/mine.py:{function}", "model.a": 0.8, "cycles": 5, "observations.every": 3}
    return own_model(folder, SOURCE, own | settings)


def states_of(experiment):
    batch = batch_of(checked_plan(experiment))
    means = batch.advance(0, batch.system.cycles).analysis_mean
    return means, batch.states


@pytest.mark.parametrize(
    ("function", "settings"),
    [
        ("plain", {"noise.phi": 0.7, "grid.noise.sigma": [0.3, 0.6]}),
        ("plain", {"noise.sampling": "exact", "filter.method": "eakf", "grid.model.a": [0.3, 0.6]}),
        ("drawing", {"noise": {"structure": "gaussian", "sigma": 0.5, "length": 1.0, "phi": 0.3}}),
        ("drawing", {"compiled": False, "noise.phi": 0.7}),
        ("by_numba", {"noise.phi": 0.7}),
    ],
)
def test_resources_change_no_bit(tmp_path, function, settings):
    usual, _ = states_of(experiment_of(tmp_path, function, settings))
    apart, states = states_of(experiment_of(tmp_path, function, settings | {"resources.timeout": 600}))
    assert not states.status.any()
    np.testing.assert_array_equal(apart, usual)


@pytest.mark.parametrize("compiled", [False, True])
def test_members_one_by_one_fail_and_blow_up_as_they_do_together(tmp_path, monkeypatch, compiled):
    monkeypatch.setattr(lending, "_SLOW_SECONDS", 0.0)
    settings = {"compiled": compiled, "grid.model.a": [1.3, 1.6, 1.9, 9.0], "grid.noise.sigma": [0.1, 0.4, 0.6, 0.9]}
    experiment = experiment_of(tmp_path, "troubled", settings | {"truth.model.a": 9.0, "truth.noise.sigma": 0.1})
    means_together, together = states_of(experiment)
    context = contextvars.copy_context()
    desk = lending.Desk()
    desk.has_slow_cycles = True
    context.run(lending.desk.set, desk)
    means, one_by_one = context.run(states_of, experiment)
    assert desk._member_seconds > 0
    assert set(together.status.ravel()) == {0, 1, 2}
    np.testing.assert_array_equal(one_by_one.status, together.status)
    np.testing.assert_array_equal(one_by_one.reason, together.reason)
    has_failed = together.status == 2
    np.testing.assert_array_equal(means[has_failed], means_together[has_failed])


def test_the_timeout_is_for_each_member_and_for_each_step_of_a_spin_up(tmp_path):
    settings = {"compiled": False, "resources.timeout": 1, "observations.every": 1, "cycles": 2}
    assert not states_of(experiment_of(tmp_path, "sleepy", settings))[1].status.any()
    with pytest.raises(NatureError, match="timed out"):
        states_of(experiment_of(tmp_path, "sleepy", settings | {"truth.spinup_time": 10_000.0, "truth.model.a": 2.0}))


def test_a_forecast_that_hangs_fails_its_own_run_at_the_timeout(run, tmp_path):
    settings = {"grid.model.a": [0.8, 1.1], "compiled": False, "resources.timeout": 1}
    results = run(experiment_of(tmp_path, "hanging", settings), pack=2)
    assert results["status"].values.ravel().tolist() == [1, 3]
    assert "raise resources.timeout" in results["reason"].values[1, 0]


def test_a_function_and_a_program_get_their_cores_and_those_are_no_part_of_the_experiment(run, tmp_path):
    settings = {"compiled": False, "noise": None, "output.trajectory": True, "resources.cores": 3}
    experiment = experiment_of(tmp_path, "threads", settings)
    results = run(experiment, tmp_path / "out.zarr")
    assert (results["analysis_mean"][0, 1:] == 3).all()
    xr.testing.assert_equal(run(experiment, tmp_path / "out.zarr", settings={"resources": None}), results)

    script = "import os, shutil; assert os.environ['MKL_NUM_THREADS'] == '3'; shutil.copy('state.in', 'state.out')"
    program = {"model.name": "command", "model.command": [sys.executable, "-S", "-c", script], "cycles": 2}
    assert run(experiment, settings=program)["status"].item() == 1
    with pytest.raises(InputError, match=r"A program has model\.timeout"):
        run(experiment, settings=program | {"resources.timeout": 5})


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("resources.cores=0", "resources.cores"),
        ("resources.timeout=inf", "resources.timeout"),
        ("resources.timeout=5", "it applies to a model in Python"),
        ("grid.resources.cores=[1,2]", "changes no result"),
    ],
)
def test_resources_that_make_no_sense_are_refused(setting, message):
    done = nenkf_here("check", SWEEPS / "case1-grid.toml", "--set", setting)
    assert done.returncode == 2
    assert message in done.stderr
