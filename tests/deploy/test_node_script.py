"""``node.sbatch`` at its walltime. The signal is sent as Slurm sends it, and a stand-in notes the call of scontrol."""

import os
import signal
import sys
from pathlib import Path

import pytest
from resilience.rig import Paced, advance
from support import ROOT


@pytest.mark.parametrize("makes_progress", [True, False])
def test_it_queues_itself_again_only_after_progress(tmp_path, start, makes_progress):
    paced = Paced(tmp_path)
    if not makes_progress:
        model = tmp_path / "paced.py"
        model.write_text(model.read_text().replace("len(x) > 1", "len(x) == 8").replace("sleep(0.01", "sleep(600"))
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "scontrol $*"\n')
    (tmp_path / "scontrol").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {"PATH": path, "SLURM_CPUS_PER_TASK": "1", "SLURM_JOB_ID": "7"}
    store = tmp_path / "a store.zarr"
    job = start("bash", ROOT / "deploy/node.sbatch", paced.files["grid"], "--out", store, env=env)
    if makes_progress:
        advance([store], job)
    else:
        job.says("0 of")
    job.popen.send_signal(signal.SIGUSR1)
    job.says("scontrol requeue 7" if makes_progress else "not queued again")
    assert job.exit_code() == (0 if makes_progress else 1)
    assert ("scontrol" in job.output) == makes_progress
