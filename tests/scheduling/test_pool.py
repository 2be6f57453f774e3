"""Workers that Dask pauses, and arguments too large for a graph."""

import asyncio
import logging
import os
import signal
import threading
import warnings

import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import PRIOR, local_client, small

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling import driver, packing, pool
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.writer import Writer


def drive(experiment, store, client, watch, stop=None):
    plan = checked_plan(experiment)
    with Writer.create(store, plan) as writer:
        return driver.drive(plan, writer, client, 1, watch, stop or threading.Event())


@pytest.mark.timeout(120)
def test_a_paused_worker_is_reported(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    stop = threading.Event()
    reports = []

    def watch(progress):
        if "paused" in progress.message:
            reports.append(progress)
            stop.set()

    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", memory_limit="20MB", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        drive(small(), tmp_path / "out.zarr", client, watch, stop)
    assert reports[0].state == "waiting"
    assert "--memory-limit" in reports[0].message


def step(x, forcing, t, dt):
    return x + forcing


@pytest.mark.parametrize(
    "extra", [{}, PRIOR | {"estimate.filters": 3, "estimate.window": 1, "estimate.diagonal": True}]
)
def test_a_large_system_goes_in_no_graph(run, extra):
    model = {"name": step, "size": 300_000, "dt": 1.0}
    own = {"cycles": 2, "spinup": 0, "model": model, "initial": {"mean": 0.0, "std": 1.0}, "truth.spinup_time": 1.0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = run(small(own | {"filter.members": 4, "filter.initial_spread": 1.0} | extra), pack=1)
    assert (results.status == 1).all()
    assert not [warning for warning in caught if "large graph" in str(warning.message)]


@pytest.mark.parametrize("extra", [{"grid.noise.sigma": [1.0, 2.0]}, PRIOR | {"estimate.filters": 3, "cycles": 300}])
def test_arguments_that_die_with_their_workers_are_sent_again(run, tmp_path, monkeypatch, extra):
    experiment = small({"cycles": 60_000, "filter.initial_spread": 1.0} | extra)
    reference = run(experiment)
    monkeypatch.setattr(pool, "_LARGE_ARGUMENT_BYTES", 0)
    monkeypatch.setattr(packing, "SEGMENT_SECONDS", 0.005)
    monkeypatch.setattr(driver, "_REPORT_SECONDS", 0.02)
    with local_client(workers=1, threads=1) as client:
        pids = list(client.run(os.getpid).values())

        def watch(progress):
            if 0 < progress.fraction < 1 and pids:
                os.kill(pids.pop(), signal.SIGKILL)

        drive(experiment, tmp_path / "out.zarr", client, watch)
    assert not pids
    xr.testing.assert_equal(open_store(tmp_path / "out.zarr").load(), reference)


def test_a_job_that_is_stopped_while_it_fetches_results_harms_no_other():
    async def stop_one_of_two(client, ticks):
        stopped, other = pool.Pool(client, pool.Claim()), pool.Pool(client, pool.Claim())
        futures = [await each.submit("value", abs, ticks) for each in (stopped, other)]
        for future in futures:
            await future.exception()
        doomed = asyncio.ensure_future(stopped.gather(futures[:1]))
        wanted = asyncio.ensure_future(other.gather(futures[1:]))
        for _ in range(ticks):
            await asyncio.sleep(0)
        doomed.cancel()
        await asyncio.wait([doomed, wanted])
        return None if wanted.cancelled() else wanted.result()

    with local_client(workers=1, threads=1) as client:
        assert [client.sync(stop_one_of_two, client, ticks) for ticks in range(8)] == [[ticks] for ticks in range(8)]
