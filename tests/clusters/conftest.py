import logging
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import Client, LocalCluster
from resilience.rig import start  # noqa: F401
from support import SWEEPS, nenkf_here


@pytest.fixture
def refused(tmp_path, monkeypatch):
    """Run with some flags, check for one message, exit code 2 and no new file, and return the message."""
    monkeypatch.chdir(tmp_path)

    def refused(*flags):
        before = set(tmp_path.iterdir())
        with dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
            done = nenkf_here("run", SWEEPS / "case1-grid.toml", "--out", "out.zarr", *flags)
        assert (done.returncode, done.stdout) == (2, ""), done.stderr
        assert len(done.stderr.splitlines()) == 1, done.stderr
        assert set(tmp_path.iterdir()) == before
        return done.stderr

    return refused


@pytest.fixture
def background():
    """Threads for the runs that a test acts upon while they are under way."""
    pool = ThreadPoolExecutor()
    yield pool
    pool.shutdown(wait=False)


@pytest.fixture
def cluster_options():
    """The arguments that keep a LocalCluster on loopback and quiet."""
    return {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


@pytest.fixture
def empty_client(cluster_options):
    """A client of a cluster that has no workers yet."""
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **cluster_options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
