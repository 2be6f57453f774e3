"""Three real workers, of which one may be bad, and models that can tell whether the workers are kept busy.

Nothing is timed. A model waits until the others that should be running beside it have begun, and fails if they do not.
"""

import os
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, local_client, own_model
from trial_process import one_trial_process  # noqa: F401

import nenkf_dask
from nenkf_dask.scheduling import dispatch, packing

MODELS = """
import os, random, time
from pathlib import Path
from distributed import Worker

if os.environ.get("BAD_NODE") == "import":
    import a_module_of_the_site

def wait_until(condition):
    deadline = time.monotonic() + 30
    while Worker._instances and not condition():  # A trial step has no worker.
        assert time.monotonic() < deadline, "Nothing else has run."
        time.sleep(0.02)

def meet(folder, name, count):
    if Worker._instances and folder:
        Path(folder, f"{name} {os.getpid()}").touch()
        wait_until(lambda: len(list(Path(folder).glob(f"{name} *"))) >= count)

def step(x, forcing, t, dt, a=0.8):
    if os.environ.get("BAD_NODE"):
        raise OSError("The disk is gone.")
    if a > 1 and t > 2:
        raise ValueError("The step is too long.")
    return a * x + forcing

def observe(x, t):
    return step(x, 0.0, t, 1.0)

def member(x, forcing, t, dt, folder=""):
    if t >= 0 and os.path.exists(folder):
        time.sleep(0.06)
        meet(folder, t // 3, 3)
    return step(x, forcing, t, dt)

def drawing(x, forcing, t, dt, folder=""):
    time.sleep(0.06 * (t >= 0 and os.path.exists(folder)))
    return step(x, forcing, t, dt) + np.random.normal(size=2)

def slow_draws(x, forcing, t, dt, folder):
    first = random.random()
    if t == 0 and len(x) > 1 and os.path.exists(folder) and Worker._instances:
        time.sleep(1.5)  # The worker has some heartbeats meanwhile.
    return x + first + random.random()

member.per_member = drawing.per_member = True

def pilot(x, forcing, t, dt, point, folder):
    if t == 1 and len(x) > 1:
        meet(folder, "begun", 3)
    return 0.8 * x + forcing

def straggler(x, forcing, t, dt, point, folder):
    if t == 1 and len(x) > 1 and Worker._instances:
        Path(folder, f"begun {point}").touch()
        if point == 20:  # By then tasks are known to be short, and are queued on the workers.
            wait_until(lambda: len(list(Path(folder).glob("begun *"))) == 39)
    return 0.8 * x + forcing
"""
# It keeps a count in its folder, and uses its seed. On a worker it leaves its parent's id, and then takes a while.
PROGRAM = """
import array, json, os, sys, time
assert not os.environ.get("BAD_NODE")
step = json.load(open("step.json"))
x = array.array("d", open("state.in", "rb").read())
calls = int(open("count").read()) if os.path.exists("count") else step["seed"] % 7
open("count", "w").write(str(calls + 1))
if step["t"] >= 0 and os.path.exists(step["folder"]):
    open(os.path.join(step["folder"], f"{step['t']} {os.getppid()}"), "w")
    time.sleep(0.3)
open("state.out", "wb").write(array.array("d", [0.5 * value + 0.1 * calls for value in x]).tobytes())
"""
SHORT = {"cycles": 6, "compiled": False}
KINDS = {
    "grid": {"grid.model.a": [0.5, 0.6, 0.7, 0.8, 0.9, 1.1], "repeats": 3},
    "nested": PRIOR | {"estimate.filters": 6, "estimate.window": 2, "cycles": 12, "repeats": 2},
    "posterior": PRIOR | {"estimate.method": "posterior", "estimate.draws": 20, "cycles": 3},
}


@pytest.fixture(scope="module")
def three_workers():
    with local_client(workers=3, threads=1) as client:
        yield client


@pytest.fixture
def run(three_workers):
    """Run an experiment. Returns the results and the warnings about workers."""

    def run(experiment, pack=1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = nenkf_dask.run(experiment, client=three_workers, pack=pack, progress=False)
        return results, [str(warning.message) for warning in caught if "worker" in str(warning.message)]

    return run


@pytest.fixture
def spoil(three_workers):
    """Make the worker bad that gets a job's first task, and return its address."""
    worker = min(three_workers.nthreads())

    def spoil(how):
        three_workers.run(lambda: os.environ.update(BAD_NODE=how), workers=[worker])
        return worker

    yield spoil
    three_workers.run(lambda: os.environ.pop("BAD_NODE", None))


def model(folder, function, settings, name="mine"):
    return own_model(folder, MODELS, SHORT | {"model.name": f"{folder / name}.py:{function}"} | settings, name)


def program(folder, settings):
    (folder / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-S", str(folder / "program.py")]
    own = {"model.name": "command", "model.command": command, "model.folder": str(folder / "seen"), "noise": None}
    own["truth.model.folder"] = ""
    return own_model(folder, "", SHORT | own | settings)


@pytest.mark.parametrize(("kind", "pack"), [("grid", 1), ("grid", 4), ("nested", 1), ("nested", 6), ("posterior", 8)])
def test_a_bad_worker_is_named_and_changes_no_bit(run, spoil, tmp_path, monkeypatch, kind, pack):
    monkeypatch.setattr(packing, "SEGMENT_SECONDS", 0.0 if pack == 6 else 3.0)
    experiment = model(tmp_path, "step", KINDS[kind] | {"model.a": 0.8})
    clean, warned = run(experiment, pack)
    assert not warned
    assert (clean["status"] == 3).sum() == (3 if kind == "grid" else 0)
    worker = spoil("call")
    results, warned = run(experiment, pack)
    xr.testing.assert_equal(results, clean)
    assert all(worker in warning and "The disk is gone" in warning for warning in warned)
    assert len(warned) == 1 or pack in (4, 6)  # With so few tasks, it may get no second one.


@pytest.mark.parametrize("kind", ["grid", "nested"])
def test_a_worker_that_cannot_load_the_model_or_the_operator_changes_no_bit(run, spoil, tmp_path, kind):
    settings = KINDS[kind] | {"model.a": 0.8, "observations.operator": f"{tmp_path / kind}.py:observe"}
    experiment = model(tmp_path, "step", settings, name=kind)
    spoil("import")
    results, _ = run(experiment)
    spoil("")
    xr.testing.assert_equal(results, run(experiment)[0])


def test_inner_filters_that_fail_everywhere_are_lost_alike_beside_a_bad_worker(run, spoil, tmp_path):
    prior = {"estimate.prior.model.a": {"mean": 0.85, "std": 0.15}, "estimate.filters": 12, "estimate.window": 4}
    experiment = model(tmp_path, "step", prior | {"model.a": 0.8, "cycles": 12})
    clean, warned = run(experiment)
    assert clean["failed_filters"].item() > 0
    assert not warned
    spoil("call")
    xr.testing.assert_equal(run(experiment)[0], clean)


@pytest.mark.parametrize(
    "settings",
    [{}, {"compiled": True, "noise.phi": 0.5}, PRIOR | {"estimate.filters": 2, "estimate.window": 2}],
    ids=["numpy", "kernels", "nested"],
)
def test_members_in_python_run_side_by_side_with_the_same_bits(run, tmp_path, settings):
    own = {"model.folder": str(tmp_path / "seen"), "observations.every": 3, "cycles": 4, "filter.members": 5}
    own["truth.model.folder"] = ""
    experiment = model(tmp_path, "member", own | settings)
    with local_client(workers=1, threads=1) as one_worker:
        in_turn = nenkf_dask.run(experiment, client=one_worker, progress=False)
    (tmp_path / "seen").mkdir()
    results, _ = run(experiment)
    assert (results["status"] == 1).all(), results["reason"].values
    xr.testing.assert_equal(results, in_turn)


@pytest.mark.parametrize("bad", [False, True])
def test_a_programs_members_run_side_by_side_and_keep_their_folders(run, spoil, tmp_path, bad):
    experiment = program(tmp_path, {"model.per_member": True, "filter.members": 5, "cycles": 4})
    in_turn, _ = run(experiment)
    (tmp_path / "seen").mkdir()
    worker = spoil("call" * bad)
    results, warned = run(experiment)
    xr.testing.assert_equal(results, in_turn)
    assert len(list((tmp_path / "seen").glob("2.0 *"))) == 3 - bad
    assert [worker in warning for warning in warned] == [True] * bad


def test_members_that_draw_at_random_stay_together(run, tmp_path):
    experiment = model(tmp_path, "drawing", {"model.folder": str(tmp_path / "slow"), "cycles": 3, "filter.members": 4})
    with local_client(workers=1, threads=1) as one_worker:
        in_turn = nenkf_dask.run(experiment, client=one_worker, progress=False)
    (tmp_path / "slow").mkdir()
    xr.testing.assert_equal(run(experiment)[0], in_turn)


def test_a_workers_heartbeats_take_none_of_a_slow_models_random_numbers(run, tmp_path):
    experiment = model(tmp_path, "slow_draws", {"model.folder": str(tmp_path / "slow"), "cycles": 2})
    quick, _ = run(experiment)
    (tmp_path / "slow").mkdir()
    xr.testing.assert_equal(run(experiment)[0], quick)


def test_the_other_points_do_not_wait_for_the_end_of_a_pilot_point(run, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_PILOT_POINTS", 2)
    settings = {"model.folder": str(tmp_path), "model.point": 0.0, "grid.model.point": [1.0, 2.0, 3.0]}
    results, _ = run(model(tmp_path, "pilot", settings))
    assert (results["status"] == 1).all()


def test_a_task_does_not_wait_behind_a_straggler(run, tmp_path):
    settings = {"model.folder": str(tmp_path), "model.point": -1.0, "grid.model.point": np.arange(39.0).tolist()}
    results, _ = run(model(tmp_path, "straggler", settings))
    assert (results["status"] == 1).all()
