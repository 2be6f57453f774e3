"""A run refuses a scheduler or a worker of another Python, and both live on. NENKF_PYTHONS lists the other Pythons."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
from distributed import Client, LocalCluster
from support import ROOT, small

import nenkf_dask
from nenkf_dask.clusters.joining import joined_client
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.clusters.versions import NewWorkerCheck, PackageError
from nenkf_dask.errors import InputError

OTHERS = [python for python in os.environ.get("NENKF_PYTHONS", "").split(os.pathsep) if python]
REFUSAL = rf"has Python 3\.\d+, and this run has Python 3\.{sys.version_info.minor}\."

pytestmark = [pytest.mark.parametrize("other", OTHERS), pytest.mark.filterwarnings("ignore:Mismatched versions")]


@contextmanager
def dask_process(python, *arguments):
    command = [python, "-m", "dask", *map(str, arguments), "--host", "127.0.0.1", "--no-dashboard"]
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
        with pytest.raises(InputError, match=REFUSAL), joined_client(ClusterOptions(scheduler_file=file)):
            pass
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
