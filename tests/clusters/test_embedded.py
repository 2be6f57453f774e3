"""The cluster that a run starts for itself."""

import json
import re
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from resilience.rig import Paced, advance, assert_consistent, undisturbed

import nenkf_dask

SCRIPT = """
import json, os
import nenkf_dask

print("The script runs.")

def step(x, forcing, t, dt, decay):
    if 0.55 < decay < 0.65 and t > 3:
        os._exit(7)
    return decay * x + forcing

experiment = nenkf_dask.Experiment(
    cycles=8, spinup=1, repeats=2, model={"name": step, "size": 2, "dt": 1.0, "decay": 0.5}, noise={"sigma": 1.0},
    initial={"mean": 0.0, "std": 1.0}, truth={"spinup_time": 2.0}, observations={"every": 1},
    grid={"model.decay": [0.4, 0.5, 0.6, 0.7, 0.8]}, compiled=False,
)
results = nenkf_dask.run(experiment, workers=2, progress=False, **%r)
print(json.dumps([results.status.values.tolist(), sorted(set(results.reason.values.flat))]))
"""


def test_run_listens_on_loopback_and_stops_cleanly(tmp_path, start, client):
    paced = Paced(tmp_path)
    store = tmp_path / "out.zarr"
    command = "run", paced.files["nested"], "--out", store, "--workers", 2
    with ExitStack() as stack:
        with suppress(OSError):  # The dashboard's usual port is taken, by this test or else by another program.
            stack.enter_context(socket.create_server(("127.0.0.1", 8787)))
        for number in (signal.SIGINT, signal.SIGTERM):
            driver = start.brisk(*command)
            advance([store], driver)
            driver.assert_on_loopback(at_least=6)
            driver.signal_group(number)
            assert driver.exit_code() == 1, driver.output
            expected = r"Dashboard: |Live page: |Waiting |No result yet|Packing would|"
            expected += r"Continuing |out: \d+%|Stopped at \d+%|Run the same "
            assert all(re.match(expected, line) for line in driver.output.splitlines()), driver.output
            assert "Stopped at" in driver.output
    paced.hurry()
    nenkf_dask.run(paced.files["nested"], store, client=client, pack="auto", progress=False)
    assert_consistent(store, undisturbed("nested", client), finished=True)


ENVIRONMENT = """
import os

def step(x, forcing, t, dt, **keywords):
    if "PYTHONSAFEPATH" in os.environ or os.getcwd() != %r:
        raise RuntimeError("not the command's surroundings")
    return 0.5 * x + forcing
"""


@pytest.mark.parametrize("scratch", ["short", "too long for a socket" * 6], ids=["forked", "afresh"])
def test_workers_have_the_commands_surroundings_and_import_nothing_from_its_folder(tmp_path, start, scratch):
    (tmp_path / "mine.py").write_text(ENVIRONMENT % str(tmp_path))
    (tmp_path / "distributed.py").write_text("open('imported', 'w')")
    model = 'model = { name = "mine.py:step", size = 1, dt = 1.0 }\ninitial = { mean = 0.0, std = 1.0 }'
    (tmp_path / "a.toml").write_text(
        f"compiled = false\ncycles = 5\ntruth.spinup_time = 1.0\nnoise.sigma = 1.0\n{model}"
    )
    with tempfile.TemporaryDirectory(prefix=scratch) as folder:
        command = Path(sys.executable).with_name("nenkf"), "run", "a.toml", "--out", "a.zarr", "--workers", 1
        process = start(*command, cwd=tmp_path, env={"TMPDIR": folder})
        assert process.exit_code() == 0, process.output
    assert "Runs: 1 done" in process.output
    assert not (tmp_path / "imported").exists()


NESTED = {"estimate.filters": 3, "estimate.window": 2, "estimate.prior.noise.sigma": {"mean": 1.0, "std": 0.2}}


@pytest.mark.parametrize("options", [{"pack": 2}, {"settings": NESTED | {"repeats": 1}}], ids=["grid", "nested"])
def test_a_script_needs_no_guard_and_a_crash_marks_only_its_point(tmp_path, start, options):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT % options)
    process = start(sys.executable, script)
    assert process.exit_code() == 0, process.output
    greeting, answer = process.output.splitlines()
    status, reasons = json.loads(answer)
    assert greeting == "The script runs."
    assert [set(point) for point in status] == [{1}, {1}, {3}, {1}, {1}]
    assert reasons == ["", "Your code ended its process with exit status 7."]
