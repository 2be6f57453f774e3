"""Compiled code that does not do what the user's Python does is noticed, and Python runs instead."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from support import PRIOR, analysis_means, batch_of, nenkf, nenkf_here, own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError
from nenkf_dask.compiled.models import referee
from nenkf_dask.compiled.models.steps import compiled_step
from nenkf_dask.compiled.models.traced_step import UntraceableError, trace_step
from nenkf_dask.errors import DifferenceError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.rehearsal import rehearsals_of, rehearse

# In numba a whole number to a negative power is 0. The "if" keeps these models from being traced.
DECAY = """
def step(x, forcing, t, dt, order):
    rate = 10**-order
    if t > 1e9:
        rate = 0.0
    return x - dt * rate * x + forcing
"""
# Variable 1 counts the steps, so that only a run's own states reach the branch, and only for one step.
PULSE = """
def step(x, forcing, t, dt, order, when):
    new = 0.9 * x + forcing
    for row in range(len(x)):
        new[row, 1] = x[row, 1] + 1
        if abs(x[row, 1] - when) < 0.5:
            new[row, 0] += 50 * 10**-order
    return new
"""
COUNTING = {"initial": {"mean": 0.0, "std": 0.0}, "filter.initial_spread": 1e-3, "observations.variables": [0]}
LATE = COUNTING | {"model.order": 1, "model.when": 17.0}


@pytest.fixture
def no_time_to_spare(monkeypatch):
    """Nothing is compared but what always is, as in a long run."""
    monkeypatch.setattr(referee.Pace, "spend", lambda pace, seconds: vars(pace).update(gap=2**30, credit=0.0))


@pytest.fixture(scope="module")
def late_pulse(tmp_path_factory):
    """The truth never takes the branch. All tests of this experiment share one folder, and so one compile."""
    return own_model(tmp_path_factory.mktemp("pulse"), PULSE, LATE | {"truth.model.when": -9.0})


def toml_of(experiment, folder):
    (folder / "a.toml").write_text(tomli_w.dumps(experiment.to_dict()))
    return folder / "a.toml"


def assert_as_in_python(run, experiment, **options):
    found = run(experiment, **options)
    xr.testing.assert_allclose(found, run(experiment, settings={"compiled": False}), rtol=1e-7, atol=1e-9)
    return found


def test_a_negative_power_of_a_whole_number(run, tmp_path):
    settings = {"model.order": 1, "noise": None, "initial": {"mean": 100.0, "std": 0.0}, "truth.spinup_time": 1.0}
    experiment = own_model(tmp_path, DECAY, settings)
    np.testing.assert_allclose(run(experiment)["truth"][0, :3, 0], [90, 81, 72.9])
    said = nenkf_here("check", toml_of(experiment, tmp_path)).stdout
    assert "it runs in Python" in said
    assert "gave 100 for variable 0, where Python gives 90." in said


@pytest.mark.parametrize(
    ("body", "settings"),
    [
        ("return x + (forcing - forcing.mean(axis=0) if len(x) >= 8 else forcing)", {}),
        ("return x + np.where((t > 10) & (t < 20), len(x) > 5, 0.0)", {}),
        ("return x + np.where(rate > 0.8, len(x) > 5, 0.0)", {"grid.model.rate": [0.1, 0.5, 0.9]}),
        ("return x + np.where(rate > 0.5, len(x) > 5, 0.0)", {"estimate.prior.model.rate": {"mean": 0.4, "std": 1}}),
        ("return x + np.where(rain > 0, len(x) > 5, 0.0)", {"inputs": "rain"}),
    ],
    ids=["ensemble size", "time", "swept parameter", "estimated parameter", "input"],
)
def test_it_is_compared_beforehand_at_the_experiments_own(body, settings, tmp_path):
    if "inputs" in settings:
        rain = pd.DataFrame({"time": np.arange(31.0), "rain": np.arange(31) == 14}).astype(float)
        settings = {"inputs": {"file": rain, "columns": ["rain"]}, "truth": None}
    source = f"def step(x, forcing, t, dt, rate=0.0, rain=0.0):\n    {body}\nstep.coupled_members = True"
    plan = checked_plan(own_model(tmp_path, source, settings))
    assert "traced" in compiled_step(plan.variants[0].system.model, 10).how
    with pytest.raises(DifferenceError, match="the compiled mine:step gave"):
        rehearse(rehearsals_of(plan))


def test_so_is_an_operator(run, tmp_path):
    source = "def step(x, forcing, t, dt): return 0.9 * x + forcing\ndef observe(x, t): return x + (len(x) > 8)"
    experiment = own_model(tmp_path, source, {"observations.operator": f"{tmp_path}/mine.py:observe"})
    assert "mine:observe" in json.loads(assert_as_in_python(run, experiment).attrs["doubts"])[0]


def test_a_branch_that_is_taken_once_is_compared_then(tmp_path, no_time_to_spare):
    plan = checked_plan(own_model(tmp_path, PULSE, LATE))
    rehearse(rehearsals_of(plan))
    with pytest.raises(DifferenceError, match="At t = 15, "):
        batch_of(plan)


def test_a_run_is_compared_at_its_end(tmp_path, no_time_to_spare):
    source = """
    def step(x, forcing, t, dt):
        x[:, 0] += np.where(x[:, 1] > 20, len(x) > 5, 0.0)
        x[:, 1] += 1
        return x
    step.coupled_members = True
    """
    plan = checked_plan(own_model(tmp_path, source, COUNTING))
    rehearse(rehearsals_of(plan))
    batch = batch_of(plan)
    batch.advance(0, 29)
    with pytest.raises(DifferenceError, match="At t = 28, "):
        batch.advance(29, 30)


@pytest.mark.parametrize(
    "settings",
    [
        {"grid.model.order": [0, 1], "repeats": 2},
        PRIOR | {"estimate.filters": 4},
        PRIOR | {"estimate.method": "posterior", "estimate.draws": 20, "cycles": 20},
        {"filter.method": "eakf", "noise.structure": "gaussian", "noise.length": 1.0},
    ],
    ids=["grid", "nested", "posterior", "numpy cycle"],
)
def test_after_a_late_difference_all_runs_are_done_again_in_python(settings, late_pulse, run, tmp_path):
    """In the grid, the first point's runs are right either way."""
    experiment = late_pulse.with_settings(settings)
    found = assert_as_in_python(run, experiment, out=tmp_path / "a.zarr", pack=1)
    assert (found["status"] == 1).all()
    assert "Python gives" in nenkf_here("show", tmp_path / "a.zarr").stdout
    xr.testing.assert_identical(run(experiment, tmp_path / "a.zarr"), found)


@pytest.mark.parametrize(
    "body",
    [
        "return (x + 1e5) ** 3 / 1e10 - 1e5 - 2.5 * x + forcing",
        "y = np.sin(x) ** 2\n    for _ in range(30):\n        y = 3.9 * (y - y**3) / 1.6\n    return y + forcing",
        "return x**3 + forcing",
    ],
    ids=["terms that cancel", "a chaotic step", "a run that blows up"],
)
def test_rounding_is_no_difference(body, tmp_path):
    settings = {"truth.model": {"name": "lorenz96", "dt": 0.05, "size": 4}, "model.size": 4}
    plan = checked_plan(own_model(tmp_path, f"def step(x, forcing, t, dt):\n    {body}", settings))
    rehearse(rehearsals_of(plan))
    batch = batch_of(plan)
    batch.advance(0, 30)
    assert batch.seconds_of_comparing > 0


@pytest.mark.parametrize("source", [PULSE, "def step(x, forcing, t, dt, order, when): return np.tanh(x**3) + forcing"])
def test_a_comparison_changes_no_bit(source, tmp_path, monkeypatch):
    plan = checked_plan(own_model(tmp_path, source, LATE | {"model.order": 0}))
    found = []
    for gap in (0, 2**30):
        monkeypatch.setattr(referee.Pace, "spend", lambda pace, seconds, gap=gap: vars(pace).update(gap=gap))
        found.append(analysis_means(plan))
    np.testing.assert_array_equal(*found)


COMPILES = """
import sys
from nenkf_dask import Experiment
from nenkf_dask.compiled.models.steps import compiled_step
from nenkf_dask.experiment.planning.trial import checked_plan
print(compiled_step(checked_plan(Experiment.load(sys.argv[1])).variants[0].system.model, 10).how)
"""


def test_two_cached_models_keep_their_own_equations(tmp_path):
    """Each is compiled by a process of its own, and a third loads both."""
    source = "def step(x, forcing, t, dt):\n    return {} * x + forcing if t < 1e9 else x\nstep.per_member = True"
    for name, gain in (("a", 0.9), ("b", 0.3)):
        experiment = own_model(tmp_path, source.format(gain), name=name)
        command = [sys.executable, "-c", COMPILES, toml_of(experiment, tmp_path)]
        assert "compiled by numba" in subprocess.check_output(command, text=True)
    both = experiment.with_settings({"truth.model.name": f"{tmp_path}/a.py:step"})
    said = nenkf("check", toml_of(both, tmp_path)).stdout
    assert "compiled by numba" in said
    assert "differs" not in said


@pytest.mark.parametrize(("size", "body"), [(3000, "x + forcing"), (1500, "np.sin(x) + np.exp(forcing)")])
def test_a_large_model_is_not_traced(size, body, tmp_path):
    plan = checked_plan(own_model(tmp_path, f"def step(x, forcing, t, dt): return {body}", {"model.size": size}))
    with pytest.raises(UntraceableError, match="would take long to compile"):
        trace_step(plan.variants[0].system.model)


def test_a_long_model_is_not_given_to_numba(tmp_path):
    lines = "".join(f"    x = x + dt * (np.roll(x, 1, axis=1) - x) / {i}\n" for i in range(2, 200))
    plan = checked_plan(own_model(tmp_path, f"def step(x, forcing, t, dt):\n    assert t < 1e9\n{lines}    return x"))
    assert compiled_step(plan.variants[0].system.model, 10).compiled is None


def test_without_kernels_numba_is_not_even_imported(tmp_path):
    file = toml_of(own_model(tmp_path, DECAY, {"model.order": 1, "compiled": False} | PRIOR), tmp_path)
    assert "in Python, since compiled = false" in nenkf_here("check", file).stdout
    script = f"""
import sys
from nenkf_dask import Experiment
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling.cost import predict_cost
for settings in ({{}}, {{"model": {{"name": "lorenz96"}}, "filter.localization": 2.0}}):
    predict_cost(checked_plan(Experiment.load({str(file)!r}, settings)), 1, 1)
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("compiled", [True, False])
def test_a_whole_number_that_no_float_holds_arrives_as_written(compiled, run, tmp_path):
    source = "def step(x, forcing, t, dt, key): return 0 * x + key % 10"
    settings = {"compiled": compiled, "model.key": 1, "grid.model.key": [2**53 + 1, 2**53 + 3, 7, -(2**62) - 1]}
    assert run(own_model(tmp_path, source, settings))["analysis_mean"][:, 0, 1, 0].values.tolist() == [3, 5, 7, 5]


def test_a_list_would_round_it_and_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"model\.keys has a whole number above 2\*\*53"):
        checked_plan(own_model(tmp_path, "def step(x, forcing, t, dt, keys): return x", {"model.keys": [1, 2**53 + 1]}))


def test_each_member_gets_a_list_as_it_was_written(tmp_path):
    source = "def step(x, forcing, t, dt, w):\n    w *= 2\n    return 0 * x + w\nstep.per_member = True"
    plan = checked_plan(own_model(tmp_path, source, {"model.w": [1.0, 2.0], "compiled": False}))
    assert analysis_means(plan)[0, -1].tolist() == [2, 4]


def test_reuse_never_mixes_runs_in_python_with_compiled_ones_that_may_differ(late_pulse, run, tmp_path):
    run(late_pulse, tmp_path / "compiled.zarr", settings={"grid.model.order": [0]})
    both = late_pulse.with_settings({"grid.model.order": [0, 1]})
    expected = assert_as_in_python(run, both, out=tmp_path / "python.zarr", reuse=tmp_path / "compiled.zarr")
    copied = run(both, reuse=tmp_path / "python.zarr")
    xr.testing.assert_equal(copied, expected)
    assert copied.attrs["compiled_difference"] == expected.attrs["compiled_difference"]


@pytest.mark.parametrize("power", ["2 ** -int(t // 20)", "pow(3, 30 + int(t)) / 3.0 ** (30 + int(t))"])
def test_a_power_of_whole_numbers_is_compared_whenever_numbas_may_be_another(power, tmp_path, no_time_to_spare):
    """The branch agrees with Python at its first visit, and the run's last step does not take it."""
    source = f"def step(x, forcing, t, dt):\n    return 0.5 * x + ({power} if t % 20 == 5 else 0.0)"
    with pytest.raises(DifferenceError, match="At t = 25, "):
        batch_of(checked_plan(own_model(tmp_path, source)))
