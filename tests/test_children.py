"""A model in Python starts processes of its own."""

import multiprocessing
import os
import signal

import numpy as np
import psutil
import pytest
from leftovers import assert_all_end
from resilience.rig import Processes
from support import local_client

import nenkf_dask
from nenkf_dask import InputError

TOML = """
cycles = 2
spinup = 0
model = { name = "mine.py:step", size = 1, dt = 1.0 }
initial = { mean = 1.0, std = 1e-9 }
truth = { spinup_time = 0.0 }
filter = { members = 4, initial_spread = 1e-9 }
output = { trajectory = true }
"""
# Each way of starting a process adds 1, with a function that the child has to find in the user's package.
POOLS = """
import functools, multiprocessing, subprocess
from concurrent.futures import ProcessPoolExecutor
from work.adding import add_one

@functools.cache  # Starting afresh at every step would be slow.
def executor(method):
    return ProcessPoolExecutor(1, multiprocessing.get_context(method))

def step(x, forcing, t, dt):
    assert multiprocessing.get_start_method() == %r
    with multiprocessing.get_context("fork").Pool(1) as pool:
        x = pool.apply(add_one, (x,))
    for method in ("spawn", "forkserver"):
        x = executor(method).submit(add_one, x).result()
    return x + float(subprocess.check_output("cat; echo 1", shell=True))
"""
HANGING = """
import multiprocessing, subprocess, time

def step(x, forcing, t, dt):
    if len(x) == %d:
        forked = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
        forked.start()
        started = subprocess.Popen(["sleep", "600"], start_new_session=True)
        print("Children:", forked.pid, started.pid, flush=True)
        time.sleep(600)
    return x
"""


def test_every_way_works_on_a_users_daemonic_workers(tmp_path):
    """The cluster is the test's own, since the model keeps its executors for as long as the workers last."""
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "adding.py").write_text("def add_one(x):\n    return x + 1")
    (tmp_path / "mine.py").write_text(POOLS % multiprocessing.get_all_start_methods()[0])
    (tmp_path / "a.toml").write_text(TOML)
    with local_client(workers=1, threads=1) as client:
        result = nenkf_dask.run(tmp_path / "a.toml", client=client, progress=False)
        (worker,) = client.run(os.getpid).values()
        children = [child.pid for child in psutil.Process(worker).children(recursive=True)]
    np.testing.assert_allclose(result["analysis_mean"][0, :, 0], [1, 5], atol=1e-6)
    assert_all_end(children)


@pytest.mark.parametrize(("members", "number"), [(3, signal.SIGKILL), (4, signal.SIGHUP)], ids=["trial", "run"])
def test_a_models_children_end_with_the_command(tmp_path, members, number):
    (tmp_path / "mine.py").write_text(HANGING % members)
    (tmp_path / "a.toml").write_text(TOML)
    with Processes() as start:
        command = start.nenkf("run", tmp_path / "a.toml", "--out", tmp_path / "a.zarr", "--workers", 1)
        pids = [int(pid) for pid in command.says(r"Children: (\d+) (\d+)").groups()]
        command.popen.send_signal(number)
        assert_all_end(pids)
        if number == signal.SIGHUP:
            assert command.exit_code() == 1
            assert "Stopped at" in command.output


def test_a_function_from_python_that_sends_its_own_helper_is_told_to_move_into_a_file(run, tmp_path):
    def helper(x):
        return x

    def step(x, forcing, t, dt):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply(helper, (x,))

    helper.__qualname__ = "helper"  # as at the top level of a notebook
    (tmp_path / "a.toml").write_text(TOML)
    with pytest.raises(InputError, match=r"fails at its first step.*named as file\.py:step"):
        run(tmp_path / "a.toml", settings={"model.name": step})
