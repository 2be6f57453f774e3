"""The trial step: models that mix their members, and models that end their process."""

import textwrap

import numpy as np
import pytest
import xarray as xr
from support import nenkf, nenkf_here
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.planning.trial import checked_plan

TOML = """
cycles = 60
[model]
name = "mine.py:step"
size = %d
dt = 0.01
[noise]
sigma = 0.1
[initial]
mean = 1.0
std = 0.5
[truth]
spinup_time = 0.0
[filter]
members = 12
"""


@pytest.fixture
def write(tmp_path):
    def write(body, size=2, below="", arguments=""):
        function = f"def step(x, forcing, t, dt{arguments}):\n{textwrap.indent(body, '    ')}\n"
        (tmp_path / "mine.py").write_text(f"import ctypes, os\nimport numpy as np\n{function}{below}\n")
        (tmp_path / "a.toml").write_text(TOML % size)
        return tmp_path / "a.toml"

    return write


def plan_of(file):
    return checked_plan(Experiment.load(file))


VELOCITY = "x[0] = x[0] + dt * x[1]\nreturn x + forcing"
MIXING = {
    "variables by index": (VELOCITY, 2, ""),
    "one variable damped": ("x[0] *= 1 - dt\nreturn x + forcing", 2, ""),
    "roll without an axis": ("return x + dt * (np.roll(x, 1) - x) + forcing", 40, ""),
    "mean without an axis": ("return x + dt * (x.mean() - x) + forcing", 5, ""),
    "largest value": ("return x / x.max() + forcing", 3, ""),
    "the first member's noise": ("return x + forcing[0]", 1, ""),
    "with draws of its own": ("return x + dt * np.roll(x, 1) + rng.normal(size=x.shape)", 4, ", rng"),
}


@pytest.mark.parametrize("case", MIXING)
def test_a_model_that_mixes_members_is_refused_with_the_fix(write, case):
    body, size, arguments = MIXING[case]
    with pytest.raises(InputError, match=r"mixes the members.*x\[:, 0\].*step.per_member = True.*coupled_members"):
        plan_of(write(body, size, arguments=arguments))


SOLVER = """from scipy.integrate import solve_ivp
def tendency(t, flat):
    u, v = flat.reshape(x.shape).T
    return np.stack([v, 5 * (1 - u * u) * v - u], axis=1).ravel()
return solve_ivp(tendency, (0, 0.5), x.ravel()).y[:, -1].reshape(x.shape) + forcing"""
INDEPENDENT = {
    "an adaptive solver on all rows": (SOLVER, 2, ""),
    "draws that depend on the state": ("return x + rng.poisson(20 * abs(x)) - 20 * x", 2, ", rng"),
    "the global generator": ("return x + np.random.normal(size=x.shape)", 2, ""),
    "a generator that cannot be seeded": ("return x + np.random.default_rng().normal(size=x.shape)", 2, ""),
    "single precision": ("return x.astype('f4') @ np.linspace(0, 0.1, 49, dtype='f4').reshape(7, 7)", 7, ""),
    "a transform": ("return np.fft.irfft(0.9 * np.fft.rfft(x)) + forcing", 16, ""),
    "a narrow domain": ("assert (x <= 1).all()\nreturn x", 2, ""),
}


@pytest.mark.parametrize("case", INDEPENDENT)
def test_a_model_with_independent_rows_is_accepted(write, case):
    body, size, arguments = INDEPENDENT[case]
    assert list(plan_of(write(body, size, arguments=arguments)).inputs.code) == ["mine.py:step"]


def test_a_coupling_that_is_zero_at_the_first_grid_point_is_seen(write):
    file = write("return x + gain * x.mean(axis=0)", arguments=", gain")
    with pytest.raises(InputError, match="mixes the members"):
        checked_plan(Experiment.load(file, {"model.gain": 0.0, "grid.model.gain": [0.0, 0.1]}))


def test_a_model_that_fails_on_rows_and_works_on_a_vector_gets_the_fix(write):
    with pytest.raises(InputError, match=r"too many values.*works? on one state vector.*per_member"):
        plan_of(write("u, v = x\nreturn np.array([u + dt * v, v]) + forcing"))


@pytest.mark.parametrize(
    ("first_line", "how"),
    [("", "traced"), ("assert x[0] < 1e9\n", "compiled by numba"), ("print(end='', file=None)\n", "in Python")],
)
def test_member_by_member_gives_what_rows_give(run, write, first_line, how):
    expected = run(write("x[:, 0] = x[:, 0] + dt * x[:, 1]\nreturn x + forcing"))
    file = write(first_line + VELOCITY, below="step.per_member = True")
    assert f"it runs {how}" in nenkf_here("check", file).stdout
    xr.testing.assert_allclose(run(file), expected, rtol=1e-12)


def test_members_may_be_coupled_on_purpose(run, write):
    file = write("return x + 0.5 * (x.mean(axis=0) - x)", below="step.coupled_members = True")
    dataset = run(file, settings={"noise": None, "output.trajectory": True, "filter.initial_spread": 1e-3})
    spread = dataset["analysis_spread"].values[0, :5, 0]
    np.testing.assert_allclose(spread[1:] / spread[:-1], 0.5, rtol=1e-4)


def test_a_declaration_on_a_function_from_python_is_part_of_the_experiment(run, write, tmp_path):
    def step(x, forcing, t, dt):
        return x - 0.1 * x.mean(axis=0) + forcing

    file = write("return x")
    step.coupled_members = True
    run(file, tmp_path / "a.zarr", settings={"model.name": step})
    step.per_member = True
    with pytest.raises(InputError, match="different experiment"):
        run(file, tmp_path / "a.zarr", settings={"model.name": step})


STOP = "ctypes.CDLL(None).exit(0)"  # what Fortran's STOP does


@pytest.mark.parametrize(
    ("command", "body", "below", "message"),
    [
        ("check", STOP, "", "fails at its first step. Your code ended its process with exit status 0"),
        ("run", STOP, "", "fails at its first step. Your code ended its process with exit status 0"),
        ("run", "return x", "os._exit(0)", "cannot be loaded. Your code ended its process with exit status 0"),
        ("check", f"if t > 0.015:\n    {STOP}\nreturn x", "", "fails in its first cycles"),
        ("check", "ctypes.string_at(0)", "", "signal 11"),
    ],
)
def test_a_model_that_ends_its_process_is_reported(write, tmp_path, command, body, below, message):
    out = ["--out", tmp_path / "a.zarr"] if command == "run" else []
    result = nenkf(command, write(body, below=below), *out)
    assert result.returncode == 2
    assert message in result.stderr
    assert not (tmp_path / "a.zarr").exists()


def test_python_survives_a_model_that_ends_its_process(write):
    with pytest.raises(InputError, match="exit status 0"):
        plan_of(write(STOP))
