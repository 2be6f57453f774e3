"""Runs through a real Slurm."""

import os
import re
import shutil

import pytest
import yaml
from clusters.slurm import MISSING, local_slurm
from clusters.test_trial_workers import AS_PROGRAM, EXPERIMENT, PROGRAM
from distributed import Security
from resilience.rig import Paced, advance, assert_consistent, undisturbed, until
from support import ROOT, nenkf_here

from nenkf_dask.store.reading import open_store

pytestmark = pytest.mark.skipif(bool(MISSING), reason=f"Slurm is not installed: no {', '.join(MISSING)}")


@pytest.fixture(scope="module")
def slurm():
    with local_slurm() as slurm:
        yield slurm


@pytest.fixture
def sweep(slurm, tmp_path, start):
    """Start the grid with the shipped configuration, fitted to this machine."""
    paced = Paced(tmp_path)
    shared = tmp_path / "a folder; $(touch injected)"
    shared.mkdir()

    def sweep(*flags, command=None, variables=None, **settings):
        configuration = yaml.safe_load((ROOT / "deploy/jobqueue.yaml").read_text())
        local = {"cores": 1, "memory": "2GB", "interface": "lo", "shared-temp-directory": str(shared)}
        configuration["jobqueue"]["slurm"] |= local | settings
        configuration["distributed"] = {"deploy": {"lost-worker-timeout": "1s"}}
        (tmp_path / "jobqueue.yaml").write_text(yaml.safe_dump(configuration))
        env = slurm.env | {"DASK_CONFIG": str(tmp_path / "jobqueue.yaml")} | (variables or {})
        command = command or ("run", paced.files["grid"], "--out", "out.zarr")
        return start.brisk(*command, "--cluster", "slurm", *flags, env=env, cwd=tmp_path)

    sweep.paced = paced
    sweep.store = tmp_path / "out.zarr"
    yield sweep
    assert not list(shared.iterdir())
    assert not (tmp_path / "injected").exists()


def test_a_sweep_outlives_a_cancelled_worker_job(slurm, sweep, client):
    slurm("scontrol", "update", "PartitionName=main", "State=DOWN")  # The queue now takes jobs, but starts none.
    try:
        driver = sweep("--max-jobs", 2)
        reference = undisturbed("grid", client)
        driver.says(r"Queued \(PartitionDown\)")
    finally:
        slurm("scontrol", "update", "PartitionName=main", "State=UP")
    advance([sweep.store], driver)

    def two_running_jobs():
        jobs = slurm.jobs("RUNNING")
        return jobs if len(jobs) == 2 else None

    first = until(two_running_jobs)
    assert "tls://127.0.0.1" in slurm("scontrol", "write", "batch_script", first[0], "-")
    slurm("scancel", first[0])
    until(lambda: set(slurm.jobs("RUNNING")) - set(first), lambda: driver.output)
    assert len(slurm.jobs("PENDING,RUNNING")) == 2
    advance([sweep.store], driver)
    sweep.paced.hurry()
    assert driver.exit_code() == 0, driver.output
    assert "Traceback" not in driver.output
    assert_consistent(sweep.store, reference, finished=True)
    assert not slurm.jobs("PENDING,RUNNING")


def test_a_job_that_the_queue_refuses_is_bad_input(sweep):
    driver = sweep(queue="absent")
    assert driver.exit_code() == 2, driver.output
    assert "sbatch refused a worker job" in driver.output
    assert "invalid partition" in driver.output.lower()
    assert not sweep.store.exists()


def test_a_job_that_can_never_start_ends_a_run_and_is_named_by_a_service(slurm, sweep):
    reason = "Partition(Config|TimeLimit)"  # Slurm gives the first until it next schedules, a second or two later.
    slurm("scontrol", "update", "PartitionName=main", "MaxTime=10")
    try:
        driver = sweep("--max-jobs", 1)
        assert driver.exit_code() == 1, driver.output
        assert re.search(rf"can never start worker job \d+: {reason}", driver.output)
        assert not slurm.jobs("PENDING,RUNNING")

        service = sweep("--max-jobs", 1, "--no-tls", command=("serve", "--results", "results", "--port", 0))
        service.says("Serving")
        assert nenkf_here("submit", sweep.paced.files["grid"]).returncode == 0
        until(lambda: re.search(f"waiting.*never.*{reason}", nenkf_here("jobs").stdout), lambda: service.output)
        service.popen.terminate()
        assert service.exit_code() == 0, service.output
    finally:
        slurm("scontrol", "update", "PartitionName=main", "MaxTime=UNLIMITED")


def test_worker_jobs_that_cannot_start_end_the_run(slurm, sweep):
    driver = sweep(python="false")
    assert driver.exit_code() == 1, driver.output
    assert "Worker jobs end before they reach the scheduler" in driver.output
    assert not slurm.jobs("PENDING,RUNNING")


def test_a_users_filters_hide_no_job_and_a_killed_run_leaves_none(slurm, sweep, tmp_path):
    filters = {"SQUEUE_STATES": "COMPLETED", "SQUEUE_PARTITION": "other", "SCANCEL_STATE": "RUNNING"}
    queries = tmp_path / "queries"  # It gets a character for each time that the run asks Slurm about its job.
    queries.touch()
    squeue = shutil.which("squeue", path=slurm.env["PATH"])
    (tmp_path / "squeue").write_text(f'#!/bin/sh\necho >> "{queries}"\nexec "{squeue}" "$@"\n')
    (tmp_path / "squeue").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), slurm.env["PATH"]])
    slurm("scontrol", "update", "PartitionName=main", "State=DOWN")
    try:
        driver = sweep("--max-jobs", 1, "--no-tls", variables=filters | {"PATH": path})
        driver.says(r"Queued \(PartitionDown\)")
        first = slurm.jobs("PENDING")
        asked = queries.stat().st_size
        until(lambda: queries.stat().st_size >= asked + 2)  # The run has then acted on a whole further answer.
        assert slurm.jobs("PENDING") == first != []
        driver.kill()
        until(lambda: not slurm.jobs(), seconds=60)
    finally:
        slurm("scontrol", "update", "PartitionName=main", "State=UP")


def test_a_service_gets_workers_from_the_queue_while_it_has_work(slurm, sweep, tmp_path, client):
    made = Security.temporary()
    (tmp_path / "cert.pem").write_text(made.tls_ca_file)
    (tmp_path / "key.pem").write_text(made.tls_client_key)
    tls = "--tls-ca-file", "cert.pem", "--tls-cert", "cert.pem", "--tls-key", "key.pem"
    sweep.paced.hurry()
    service = sweep("--max-jobs", 1, *tls, command=("serve", "--results", "results", "--port", 0))
    service.says("Serving")
    assert not slurm.jobs()
    done = nenkf_here("submit", sweep.paced.files["grid"], "--pack", "auto", "--wait")  # It finds the certificate too.
    assert done.returncode == 0, done.stderr
    assert_consistent(tmp_path / "results/grid.zarr", undisturbed("grid", client), finished=True)
    service.popen.terminate()
    assert service.exit_code() == 0, service.output
    assert not slurm.jobs("PENDING,RUNNING")


def test_a_service_gets_a_worker_to_try_a_program_that_only_the_nodes_have(slurm, sweep, start, tmp_path):
    program = tmp_path / "bin/site-model"
    program.parent.mkdir()
    program.write_text(PROGRAM)
    program.chmod(0o755)
    (tmp_path / "site.toml").write_text(EXPERIMENT)
    on_nodes = {"job-script-prologue": [f'export PATH="$PATH:{program.parent}"']}
    service = sweep("--max-jobs", 1, "--no-tls", command=("serve", "--results", "results", "--port", 0), **on_nodes)
    service.says("Serving")
    submission = start.nenkf("submit", tmp_path / "site.toml", *AS_PROGRAM)
    assert submission.exit_code() == 0, submission.output
    assert "Waiting for a worker to try the model on" in submission.output
    service.popen.terminate()
    assert service.exit_code() == 0, service.output


CRASHING_MODEL = """
import os
import re

def step(x, forcing, t, dt, rate):
    if rate == 0.5:
        os._exit(3)
    return rate * x
"""
CRASHING_GRID = """
compiled = false
cycles = 3
spinup = 0
model = { name = "crashing.py:step", size = 1, dt = 1.0, rate = 0.9 }
initial = { mean = 1.0, std = 1.0 }
truth = { spinup_time = 2.0 }
grid = { "model.rate" = [0.9, 0.5, 0.8] }
"""


def test_a_crashing_model_does_not_end_the_mpi_job(slurm, tmp_path):
    (tmp_path / "crashing.py").write_text(CRASHING_MODEL)
    (tmp_path / "crash.toml").write_text(CRASHING_GRID)
    script = ROOT / "deploy/mpi.sbatch"
    flags = "--parsable", "--ntasks=2", "--export=ALL,INTERFACE=lo,FI_PROVIDER=tcp,FI_TCP_IFACE=lo", "--output=log"
    slurm("sbatch", *flags, script, "crash.toml", "--out", "out.zarr", cwd=tmp_path)
    until(lambda: not slurm.jobs(), lambda: (tmp_path / "log").read_text())
    assert open_store(tmp_path / "out.zarr").status.values.ravel().tolist() == [1, 3, 1], (tmp_path / "log").read_text()
