"""A run refuses a scheduler or a worker of another Python, and both live on."""

import os
import subprocess
from contextlib import contextmanager

import pytest
from distributed import Client, LocalCluster
from pythons.rig import OTHERS, PYTHONS
from support import ROOT, SWEEPS, nenkf, small

import nenkf_dask
from nenkf_dask.clusters.versions import NewWorkerCheck, PackageError
from nenkf_dask.errors import InputError
from nenkf_dask.methods.bytecode import THIS_PYTHON

REFUSAL = rf"has Python 3\.\d+, and this run has Python {THIS_PYTHON}\."

pytestmark = [pytest.mark.parametrize("other", OTHERS), pytest.mark.filterwarnings("ignore:Mismatched versions")]


@contextmanager
def dask_process(python, *arguments):
    command = [PYTHONS[python], "-m", "dask", *map(str, arguments), "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}) as process:
        try:
            yield
            assert process.poll() is None
        finally:
            process.kill()


def test_a_scheduler_of_another_python(other, tmp_path):
    file = tmp_path / "scheduler.json"
    with (
        dask_process(other, "scheduler", "--port", 0, "--scheduler-file", file),
        Client(scheduler_file=str(file), set_as_default=False) as client,
    ):
        with pytest.raises(InputError, match=f"The scheduler {REFUSAL}"):
            nenkf_dask.run(small({"compiled": False}), client=client)
        done = nenkf("run", SWEEPS / "nile.toml", "--out", tmp_path / "a.zarr", "--scheduler", client.scheduler.address)
        assert done.returncode == 2
        assert f"The scheduler has Python {other}, and this run has Python {THIS_PYTHON}." in done.stderr
        assert "Traceback" not in done.stderr
        assert client.nthreads() == {}


def test_a_worker_of_another_python_that_joins_later(other):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        check = NewWorkerCheck(client)
        client.sync(check.start)
        with dask_process(other, "worker", cluster.scheduler_address, "--no-nanny"):
            client.wait_for_workers(1, timeout=60)
            with pytest.raises(InputError, match=f"The worker .* {REFUSAL}"):
                nenkf_dask.run(small({"compiled": False}), client=client)
            with pytest.raises(PackageError, match=REFUSAL):
                client.sync(check.check)
