"""A program's environment, and what is left of its processes and folders afterwards."""

import json
import os
import re
import shutil
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from leftovers import assert_all_end
from resilience.rig import Processes, until

from nenkf_dask import Experiment, InputError
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.environment import THREAD_VARIABLES
from nenkf_dask.errors import StoppedError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling import packing
from nenkf_dask.session import Session

EXPERIMENT = """
cycles = 3
spinup = 0
model = { name = "command", command = ["./model.sh"], size = 1, dt = 1.0, k = 0.1 }
initial = { mean = 0.0, std = 1.0 }
truth = { spinup_time = 0.0 }
filter = { members = 4, initial_spread = 1.0 }
"""
# These leave a process behind in the program's group and one in a group of its own, and note them.
LINGERING = """
sleep 600 & echo $! >> "$here/pids"
timeout 600 sh -c 'echo $$ >> "$0/pids"; touch started; exec sleep 600' "$here" &
until [ -e started ]; do sleep 0.01; done; rm started
"""
IN_THE_RUN = 'grep -q "members = 4" step.nml'


def program(folder, lines):
    (folder / "model.sh").write_text(f"#!/bin/sh\nhere='{folder}'\n{lines}\ncp state.in state.out\n")
    (folder / "model.toml").write_text(EXPERIMENT)
    return folder / "model.toml"


def noted(folder):
    return [int(pid) for pid in (folder / "pids").read_text().split()] if (folder / "pids").exists() else []


def test_the_check_and_the_run_give_a_program_just_the_users_variables(tmp_path):
    """The script also finds its own environment as it was."""
    file = program(tmp_path, 'cat /proc/$$/environ > "$here/seen-$(grep -o "members = ." step.nml)"')
    script = "import nenkf_dask, os, sys; before = dict(os.environ); nenkf_dask.run(sys.argv[1], workers=1)\n"
    script += "assert os.environ == before, os.environ.items() ^ before.items()"
    users = {"PATH": os.environ["PATH"], "HOME": os.environ["HOME"], "LANG": "C.UTF-8", "TMPDIR": str(tmp_path)}
    users |= {"OMP_NUM_THREADS": "3", "PYTHONHASHSEED": "0", "OMPI_MCA_btl": "self", "PYTHONPATH": "/nowhere"}
    expected = dict.fromkeys((*THREAD_VARIABLES, "NUMBA_NUM_THREADS"), "1") | users
    for command in (["-c", script, file], ["-m", "nenkf_dask", "run", file, "--out", tmp_path / "o", "--workers", 1]):
        with Processes() as start:
            process = start("env", "-i", *map("=".join, users.items()), sys.executable, *command)
            assert process.exit_code() == 0, process.output
        for members in (3, 1, 4):  # the trial, the truth and the filter
            seen = tmp_path / f"seen-members = {members}"
            assert dict(item.split("=", 1) for item in seen.read_text().split("\0")[:-1]) == expected
            seen.unlink()


def test_a_users_own_cluster_hands_on_none_of_dasks_variables(run, tmp_path):
    lines = f'{IN_THE_RUN} && env > "$here/seen"'
    assert run(program(tmp_path, lines))["status"].item() == 1
    seen = (tmp_path / "seen").read_text()
    assert not re.findall("^(?:PYTHONHASHSEED=6640|MALLOC_TRIM|NENKF_OWNER|NENKF_USERS|__DASK)", seen, re.M)


def test_a_program_can_start_mpi_although_its_worker_descends_from_a_rank(tmp_path):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    if not mpiexec.exists():
        pytest.skip("MPICH is not installed")
    file = program(tmp_path, f"'{sys.executable}' -c 'from mpi4py import MPI' || exit 1")
    file.write_text(EXPERIMENT.replace("k = 0.1", "coupled_members = true"))  # This spares some trial steps.
    script = (
        "import sys; from nenkf_dask import Experiment; from nenkf_dask.experiment.planning.trial import checked_plan\n"
    )
    script += "checked_plan(Experiment.load(sys.argv[1]))"
    with Processes() as start:
        process = start(mpiexec, "-n", 1, sys.executable, "-c", script, file, env={"TMPDIR": str(tmp_path)})
        assert process.exit_code() == 0, process.output


def test_no_process_is_left_by_success_or_failure_and_only_three_folders_are(run, tmp_path):
    file = program(tmp_path, f'{LINGERING}\ngrep -q "k = 0.[3-9]" step.nml && exit 1')
    result = run(file, settings={"grid.model.k": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]}, pack=1)
    assert result["status"].values.ravel().tolist() == [1, 1, 3, 3, 3, 3, 3]
    assert_all_end(noted(tmp_path))
    reasons = dict(zip(result["model_k"].values[2:], result["reason"].values[2:, 0], strict=True))
    kept = {k: Path(found[1]) for k, reason in reasons.items() if (found := re.search(r"kept as (\S+) on", reason))}
    (root,) = {folder.parent.parent for folder in kept.values()}
    assert len(kept) == len(list(root.iterdir())) == 3
    for k, reason in reasons.items():
        if k in kept:
            assert json.loads((kept[k] / "step.json").read_text())["k"] == k
        else:
            assert f"Only the folders of the first 3 failures are kept, in {root} on" in reason
    shutil.rmtree(root)


def test_a_trial_that_fails_at_some_points_leaves_no_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)
    file = program(tmp_path, 'grep -q "k = 0.3" step.nml && touch "$here/failed" && exit 1')
    checked_plan(Experiment.load(file, {"grid.model.k": [0.1, 0.3]}))
    assert (tmp_path / "failed").exists()
    assert not list(tmp_path.glob("nenkf-failed-*"))


def test_a_timeout_also_ends_children_with_a_group_or_a_session_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    file = program(tmp_path, f'{LINGERING}\nsetsid sleep 600 & echo $! >> "$here/pids"; wait')
    with pytest.raises(InputError, match="timed out after 2 s"):
        checked_plan(Experiment.load(file, {"model.timeout": 2}))
    assert len(noted(tmp_path)) == 3
    assert_all_end(noted(tmp_path))


def test_a_stopped_job_ends_its_programs_on_workers_that_live_on(client, tmp_path):
    plan = checked_plan(Experiment.load(program(tmp_path, f"if {IN_THE_RUN}; then {LINGERING} wait; fi")))
    with Session(ClusterOptions(), client, packing.parse_pack("auto"), progress=False) as session:
        threading.Thread(target=lambda: until(lambda: len(noted(tmp_path)) == 2) and session.stop.set()).start()
        with pytest.raises(StoppedError):
            session.run(plan, tmp_path / "out.zarr")
    assert_all_end(noted(tmp_path))


def test_sigterm_to_all_of_a_jobs_processes_leaves_neither_programs_nor_folders(tmp_path):
    file = program(tmp_path, f"trap '' TERM\n{LINGERING}\nwait")
    with Processes() as start:
        command = psutil.Process(start.nenkf("check", file, env={"TMPDIR": str(tmp_path)}).pid)
        until(lambda: len(noted(tmp_path)) == 2)
        for process in [*command.children(recursive=True), command][::-1]:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGTERM)
        assert_all_end(noted(tmp_path))
    until(lambda: not list(tmp_path.glob("nenkf-*")), seconds=20)


def test_a_link_to_a_folder_serves_after_every_checkpoint(run, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "SEGMENT_SECONDS", 0.0)
    file = program(tmp_path, '[ -e static ] || ln -s "$here" static\ncat static/model.toml || exit 3')
    estimate = {"filters": 2, "window": 1, "prior": {"model.k": {"mean": 1.0, "std": 0.1}}}
    assert run(file, settings={"cycles": 6, "estimate": estimate}, pack=1)["status"].item() == 1
