"""One grid point that lasts over three walltimes of a real Slurm. It takes five minutes: ``make test-walltime``."""

import random
import time

import numpy as np
import pytest
import xarray as xr
import yaml
from clusters.slurm import local_slurm
from resilience.rig import until
from support import ROOT

from nenkf_dask.store.reading import open_store

CYCLES = 2000
CYCLE_SECONDS = 0.1  # So the point takes 200 s, and the walltime is Slurm's shortest, one minute.
MODEL = """
import os, time
import numpy as np

def step(x, forcing, t, dt):
    if len(x) == 8 and os.path.exists("slow"):
        time.sleep({seconds})
        with open("times", "a") as log:
            print(os.getpid(), t, file=log)
    return 3.0 * np.sin(2.0 * np.roll(x, 1, axis=1)) + dt * forcing
"""
EXPERIMENT = """
cycles = {cycles}
model = {{ name = "slow.py:step", size = 3, dt = 1.0 }}
initial = {{ mean = 1.0, std = 1.0 }}
noise = {{ sigma = 1.0, phi = 0.5 }}
truth = {{ spinup_time = 20.0 }}
observations = {{ every = 1, error_std = 0.5 }}
filter = {{ members = 8 }}
output = {{ trajectory = true }}
"""


@pytest.mark.timeout(1200)
def test_a_point_outlasts_its_jobs(tmp_path, start, run):
    folders = {how: tmp_path / how for how in ("queue", "node", "killed")}
    for folder in folders.values():
        folder.mkdir()
        (folder / "slow.py").write_text(MODEL.format(seconds=CYCLE_SECONDS))
        (folder / "long.toml").write_text(EXPERIMENT.format(cycles=CYCLES))
        (folder / "slow").touch()
    reference = run(folders["queue"] / "long.toml")
    arguments = "long.toml", "--out", "out.zarr", "--dashboard-port", 0
    section = {"cores": 1, "memory": "2GB", "interface": "lo", "walltime": "00:01:00"}
    (tmp_path / "jobqueue.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": section}}))

    with local_slurm() as slurm:
        flags = "--time=1", "--cpus-per-task=1", "--signal=B:USR1@15", "--output=log"
        slurm("sbatch", *flags, ROOT / "deploy/node.sbatch", *arguments, cwd=folders["node"])
        env = slurm.env | {"DASK_CONFIG": str(tmp_path / "jobqueue.yaml")}
        flags = "--cluster", "slurm", "--max-jobs", 1, "--no-tls"
        queue = start.nenkf("run", *arguments, *flags, env=env, cwd=folders["queue"])
        rng = random.Random(0)
        while True:
            killed = start.nenkf("run", *arguments, "--workers", 1, cwd=folders["killed"])
            time.sleep(rng.uniform(20, 40))
            if not killed.running:
                break
            killed.kill()
        until(lambda: not (queue.running or slurm.jobs()), lambda: queue.output, seconds=900)

    for how, folder in folders.items():
        xr.testing.assert_equal(open_store(folder / "out.zarr").load(), reference)
        processes, times = np.loadtxt(folder / "times").T
        is_worker = np.isin(processes, processes[times > 10])  # The driver times the first few cycles, for its advice.
        jumps = np.diff(times[is_worker])
        losses = (1 - jumps[jumps <= 0]) * CYCLE_SECONDS
        print(f"{how}: {len(losses)} interruptions lost {losses.round(1).tolist()} s")
        assert len(losses) >= 2
        assert losses.max() <= 10
