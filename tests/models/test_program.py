"""A program as the model: real Fortran, and scripts that go wrong in each way."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from resilience.rig import Processes, advance, until
from support import nenkf_here
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError, presets
from nenkf_dask.experiment.document.experiment import parse_assignments
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling import packing
from nenkf_dask.store.reading import open_store

SHORT = {"cycles": 6, "spinup": 0, "truth.spinup_time": 0.5, "observations.every": 2, "grid": None}
BUILT_IN = {"model": {"name": "lorenz96", "size": 40, "dt": 0.05}}

# It adds the number of its earlier calls, which it keeps in a file, to the states.
SCRIPT = """
import array, json, os, sys, time
step = json.load(open("step.json"))
x = array.array("d", open("state.in", "rb").read())
os.makedirs("kept", exist_ok=True)
calls = int(open("kept/count").read()) if os.path.exists("kept/count") else 0
open("kept/count", "w").write(str(calls + 1))
x = array.array("d", [0.5 * value + step["gain"] * calls for value in x])
{fault}
open("state.out", "wb").write(x.tobytes())
"""
EXPERIMENT = """
cycles = 4
model = {{ name = "command", command = ["{python}", "-S", "model.py"], size = 2, dt = 1.0, gain = 1.0 }}
initial = {{ mean = 0.0, std = 1.0 }}
truth = {{ spinup_time = 0.0 }}
filter = {{ members = 3, initial_spread = 1.0 }}
output = {{ trajectory = true }}
"""


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))


@pytest.fixture(scope="module")
def fortran(tmp_path_factory):
    """A folder with both presets, compiled as ``nenkf init`` says."""
    if shutil.which("gfortran") is None:
        pytest.skip("gfortran is not installed")
    folder = tmp_path_factory.mktemp("fortran")
    for name in ("fortran-program", "fortran-library"):
        presets.copy_out(name, folder)
        with pytest.raises(InputError, match="If it has to be compiled, do that first"):
            checked_plan(Experiment.load(folder / f"{name}.toml"))
        (command,) = presets.compiling_commands(name)
        subprocess.run(shlex.split(command), cwd=folder, check=True)
    return folder


def script(folder, fault="", **settings):
    (folder / "model.py").write_text(SCRIPT.format(fault=fault))
    (folder / "model.toml").write_text(EXPERIMENT.format(python=sys.executable))
    return Experiment.load(folder / "model.toml", {key.replace("__", "."): value for key, value in settings.items()})


@pytest.mark.parametrize(
    ("preset", "extra"),
    [("fortran-program", {}), ("fortran-program", {"model.per_member": True}), ("fortran-library", {})],
    ids=["program", "per member", "library"],
)
def test_the_fortran_agrees_with_the_built_in_model(run, fortran, preset, extra):
    settings = SHORT | {"output.trajectory": True, "noise.phi": 0.6}
    ours = run(fortran / f"{preset}.toml", settings=settings | BUILT_IN)
    theirs = run(fortran / f"{preset}.toml", settings=settings | extra)
    for name in ("truth", "analysis_mean", "log_likelihood"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=0, atol=1e-10)


@pytest.mark.parametrize("preset", ["fortran-program", "fortran-library"])
def test_the_presets_find_the_true_forcing(run, fortran, preset):
    result = run(fortran / f"{preset}.toml", settings={"grid.model.F": [7.0, 8.0, 9.0], "cycles": 150})
    assert result["rmse"].idxmin("model_F").item() == 8


CHECKPOINTING_OFTEN = """
from nenkf_dask import cli
from nenkf_dask.scheduling import packing
packing.SEGMENT_SECONDS = 0.1
cli.main()
"""


def test_a_killed_run_of_the_fortran_continues_to_the_same_bits(run, fortran, tmp_path):
    assignments = ["grid=", "cycles=120", "estimate.filters=3", "estimate.prior.noise.sigma={mean=0.6, std=0.2}"]
    file = fortran / "fortran-program.toml"
    store = tmp_path / "out.zarr"
    with Processes() as start:
        flags = ["--out", store, "--workers", 1, *(f"--set={each}" for each in assignments)]
        driver = start(sys.executable, "-c", CHECKPOINTING_OFTEN, "run", file, *flags)
        advance([store], driver)
    assert open_store(store)["status"].item() == 0
    settings = parse_assignments(assignments)
    xr.testing.assert_equal(run(file, store, settings=settings), run(file, settings=settings))


@pytest.mark.parametrize("per_member", [False, True])
def test_a_programs_files_survive_checkpoints_and_moves(run, tmp_path, monkeypatch, per_member):
    """A count that started again would leave the forecast behind the truth, which has one folder throughout."""
    monkeypatch.setattr(packing, "SEGMENT_SECONDS", 0.0)
    estimate = {"filters": 2, "window": 1, "prior": {"model.gain": {"mean": 1.0, "std": 1e-9}}}
    experiment = script(tmp_path, cycles=7, estimate=estimate, model__per_member=per_member)
    for pack in (1, "auto"):
        result = run(experiment, pack=pack)
        assert result["truth"][0, -1, 0] > 8
        np.testing.assert_allclose(result["analysis_mean"][0, -1], result["truth"][0, -1], atol=0.05)


def test_the_request_has_the_parameters_and_each_steps_inputs(run, tmp_path):
    (tmp_path / "rain.csv").write_text("t,rain\n0,1\n1,2\n2,3\n3,4\n")
    fault = f"step['t'] == 2 and step['members'] == 3 and os.system('cp step.nml {tmp_path}')"
    inputs = {"file": "rain.csv", "columns": ["rain"]}
    run(script(tmp_path, fault, cycles=3, inputs=inputs, observations__every=2, model__label="it's; $(x)"))
    namelist = re.sub(r"seed = \d+", "seed = N", (tmp_path / "step.nml").read_text())
    keys = "members = 3|size = 2|t = 2.0|dt = 1.0|steps = 2|seed = N|gain = 1.0|rain = 3.0, 4.0|label = 'it''s; $(x)'"
    assert [line.strip() for line in namelist.splitlines()] == ["&step", *keys.split("|"), "/"]


FAULTS = {
    "print('bad input in line 7'); sys.exit(3)": 'exit status 3. Its log ends: "bad input in line 7"',
    "os.kill(os.getpid(), 11)": "signal 11",
    "sys.exit(0)": "wrote no new state.out",
    "x.pop()": "state.out has 40 bytes, but 3 x 2 float64 numbers take 48",
    "x[3] = float('nan')": "holds nan for variable 1 of member 1",
}


@pytest.mark.parametrize("faults", [list(FAULTS)[:3], list(FAULTS)[3:]], ids=["of the process", "of the answer"])
def test_a_later_failure_marks_its_run_and_keeps_its_folder(run, tmp_path, faults):
    """Each fault has a point of the grid. A sweep keeps three folders at most."""
    lines = [f"if calls == 2 and step['gain'] == {gain}: {fault}" for gain, fault in enumerate(faults, start=2)]
    result = run(script(tmp_path, "\n".join(lines), grid__model__gain=[1.0, 2.0, 3.0, 4.0][: 1 + len(faults)]))
    assert result["status"].values.ravel().tolist() == [1] + [3] * len(faults)
    for fault, reason in zip(faults, result["reason"].values[1:, 0], strict=True):
        assert FAULTS[fault] in reason
        kept = Path(re.search(r"kept as (\S+) on", reason)[1])
        assert (kept / "kept" / "count").read_text() == "3"
        shutil.rmtree(kept.parent)


HANGS = "import subprocess; open({!r}, 'w').write(str(subprocess.Popen(['sleep', '600']).pid)); time.sleep(600)"


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_hanging_program_times_out_before_the_run_with_all_that_it_started(tmp_path):
    script(tmp_path, HANGS.format(str(tmp_path / "pid")))
    refused = nenkf_here("check", tmp_path / "model.toml", "--set", "model.timeout=3")
    assert refused.returncode == 2
    assert "The program timed out after 3 s" in refused.stderr
    until(lambda: has_ended(int((tmp_path / "pid").read_text())), seconds=20)


def test_a_program_does_not_outlive_a_killed_command(tmp_path):
    script(tmp_path, HANGS.format(str(tmp_path / "pid")))
    with Processes() as start:
        start.nenkf("check", tmp_path / "model.toml")
        pid = int(until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text()))
    until(lambda: has_ended(pid) and not list(tmp_path.glob("nenkf-*")), seconds=20)


@pytest.mark.parametrize(
    ("fault", "assignment", "message"),
    [
        ("", 'model.command=["./lost.exe"]', "there is no program './lost.exe'"),
        ("", 'model.command=["python3 model.py"]', "Each word of the command is an item of its own"),
        ("", "model.command=model.py", "model.command should be a list of words"),
        ("", 'model.command=["./model.py"]', "cannot be started: Exec format error"),
        ("", "model.Steps=3", "step.nml would have that name twice"),
        ("open('forcing.in')", "seed=1", "fails at its first step. The program ended with exit status 1"),
        ("x.pop()", "seed=1", "fails at its first step. state.out has 40 bytes"),
        ("x = x[0::2] + x[1::2]", "seed=1", "a Fortran array is x(size, members)"),
    ],
)
def test_bad_input_is_refused_before_the_run(tmp_path, fault, assignment, message):
    script(tmp_path, fault)
    refused = nenkf_here("run", tmp_path / "model.toml", "--out", tmp_path / "out.zarr", "--set", assignment)
    assert (refused.returncode, os.path.exists(tmp_path / "out.zarr")) == (2, False)
    assert message in refused.stderr


def test_an_edited_program_is_another_experiment_but_a_longer_timeout_is_not(run, tmp_path):
    first = run(script(tmp_path), tmp_path / "out.zarr")
    xr.testing.assert_identical(run(script(tmp_path, model__timeout=900), tmp_path / "out.zarr"), first)
    with pytest.raises(InputError, match=r"the file model\.py"):
        run(script(tmp_path, "x[0] += 0"), tmp_path / "out.zarr")


def test_a_program_that_writes_down_the_path_of_its_folder_is_warned_of(tmp_path):
    for path, warnings in (("kept/count", 0), ("os.getcwd()", 1)):
        plan = checked_plan(script(tmp_path, f"open('note', 'w').write({path if warnings else repr(path)})"))
        assert sum("relative paths" in doubt for doubt in plan.inputs.doubts) == warnings
