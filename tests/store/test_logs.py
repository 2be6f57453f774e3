"""The log of a failed run is kept in the store, and ``nenkf logs`` prints it."""

import io
import sys

import pytest
from support import nenkf_here, own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, RunError
from nenkf_dask.failures import LOG_BYTES, read_log
from nenkf_dask.store import logs
from nenkf_dask.views.failed_runs import failed_runs

# While the file FAULT exists, it fails at its third call if gain > 1.05.
PROGRAM = """
import json, os, shutil, sys
step = json.load(open("step.json"))
if step["gain"] > 1.05 and step["t"] >= 2 and os.path.exists(FAULT):
    print("ERROR: CFL violated \\x1b[2J at", step["gain"])
    for unit in range(30):
        print("cleanup: closing unit", unit, "of the restart files")
    sys.exit(7)
shutil.copy("state.in", "state.out")
"""


@pytest.fixture
def program(tmp_path, client):
    """The workers keep the folders of failed calls within ``tmp_path``."""
    (tmp_path / "fault").touch()
    (tmp_path / "model.py").write_text(PROGRAM.replace("FAULT", repr(str(tmp_path / "fault"))))
    (tmp_path / "model.toml").write_text(f"""
        cycles = 4
        model = {{ name = "command", command = ["{sys.executable}", "-S", "model.py"], size = 2, dt = 1.0, gain = 1.0 }}
        initial = {{ mean = 0.0, std = 1.0 }}
        truth = {{ spinup_time = 0.0 }}
        filter = {{ members = 3, initial_spread = 1.0 }}
    """)
    client.run(exec, f"import tempfile; tempfile.tempdir = {str(tmp_path)!r}")
    yield Experiment.load(tmp_path / "model.toml")
    client.run(exec, "import tempfile; tempfile.tempdir = None")


def test_a_programs_log_is_kept_until_its_run_succeeds(run, program, tmp_path):
    store = tmp_path / "out.zarr"
    experiment = program.with_settings({"grid.model.gain": [1.0, 1.1]})
    reason = run(experiment, store)["reason"].values[1, 0]
    assert "ERROR: CFL violated" in reason
    assert "unit 15 " not in reason
    assert "nenkf logs STORE" in nenkf_here("show", store).stdout
    printed = nenkf_here("logs", store).stdout
    assert printed.startswith("==> model.gain = 1.1, repeat = 0 <==\nThe program ended with exit status 7.")
    assert "\nERROR: CFL violated \\x1b[2J at 1.1\n" in printed
    assert printed.count("\ncleanup: closing unit") == 30

    (tmp_path / "fault").unlink()
    run(experiment, store)
    assert not list(store.rglob("*.log"))
    assert nenkf_here("logs", store).stderr == "No run has failed.\n"


def test_the_truths_log_is_printed_once_and_a_store_has_a_limit(run, program, tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "MOST_LOGS", 2)
    store = tmp_path / "out.zarr"
    with pytest.raises(
        RunError, match=r"^Every run failed\. The nature run failed.*nenkf logs STORE prints the logs\.$"
    ):
        run(program, store, settings={"model.gain": 1.1, "grid.filter.inflation": [1.0, 1.1, 1.2]})
    assert len(list(store.rglob("*.log"))) == 2
    printed = nenkf_here("logs", store).stdout
    assert [printed.count(text) for text in ("unit 15 ", "Its log is the same as at", "It has no log")] == [1, 1, 1]


@pytest.mark.parametrize("compiled", [True, False])
def test_a_python_models_log_is_its_traceback(run, tmp_path, compiled):
    source = """
        def solve(gain):
            if gain > 1:
                raise ValueError("too much gain")
        def step(x, forcing, t, dt, gain=0.5):
            solve(gain)
            return gain * x + forcing
    """
    run(own_model(tmp_path, source, {"grid.model.gain": [0.5, 2.0], "compiled": compiled}), tmp_path / "out.zarr")
    (failed,) = failed_runs(tmp_path / "out.zarr")
    assert (failed.point, failed.repeat) == ({"model.gain": 2.0}, 0)
    assert failed.reason.endswith("ValueError: too much gain")
    assert "in step\n    solve(gain)" in failed.log


@pytest.mark.parametrize("filling", [b"x", b"\xff", "é".encode()])
def test_a_long_log_keeps_its_head_and_its_tail(filling):
    log = read_log(io.BytesIO(b"first" + filling * 10 * LOG_BYTES + b"last"))
    assert (log[:5], log[-4:]) == ("first", "last")
    assert "bytes are left out here" in log
    assert LOG_BYTES - 100 < len(log.encode()) <= LOG_BYTES
