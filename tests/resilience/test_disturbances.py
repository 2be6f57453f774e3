"""One grid and one nested estimate live through every failure in turn, and end as if there had been none."""

import json
import signal

import pytest
from resilience.rig import DASK, KINDS, Paced, advance, assert_consistent, saved, undisturbed, until

import nenkf_dask


@pytest.mark.timeout(900)
def test_runs_survive_lost_workers_kills_and_a_full_disk(tmp_path, start, disk, client):
    paced = Paced(tmp_path)
    file = tmp_path / "scheduler.json"
    stores = [disk.folder / f"{kind}.zarr" for kind in KINDS]
    scheduler = start(
        *DASK, "scheduler", "--host", "127.0.0.1", "--port", 0, "--scheduler-file", file,
        "--no-dashboard", "--dashboard-address", "127.0.0.1:0",
    )  # fmt: skip
    references = [undisturbed(kind, client) for kind in KINDS]
    address = json.loads(until(lambda: file.exists() and file.read_text()))["address"]

    def run(*flags, kill_before=("", "")):
        """Start both experiments. Given a pattern for each, they are killed just before they write such a file."""
        flags = "--scheduler-file", file, *flags
        return [
            start.brisk("run", paced.files[kind], "--out", store, *flags, env={"KILL_BEFORE": pattern})
            for kind, store, pattern in zip(KINDS, stores, kill_before, strict=True)
        ]

    def assert_ended(drivers, code, *phrases):
        for driver, store, reference in zip(drivers, stores, references, strict=True):
            assert driver.exit_code() == code, driver.output
            assert all(phrase in driver.output for phrase in phrases), driver.output
            assert "Traceback" not in driver.output
            assert_consistent(store, reference, finished=code == 0)

    # Workers come late, one is killed, and then all are replaced.
    drivers = run()
    for driver in drivers:
        driver.says("Waiting for workers")
    workers = [start.worker(address) for _ in range(2)]
    advance(stores, *drivers)
    with pytest.raises(nenkf_dask.InputError, match="being written by another run"):
        nenkf_dask.run(paced.files["grid"], stores[0], client=client)
    workers[0].kill()
    advance(stores, *drivers)
    workers[1].kill()
    workers = [start.worker(address) for _ in range(2)]
    for worker in workers:
        worker.says("Registered to")
    advance(stores, *drivers)

    # The drivers are killed at any moment, then between two arrays, then just before the status or the checkpoint.
    kept = list(map(saved, stores))
    for driver in drivers:
        driver.kill()
    assert_ended(drivers, -signal.SIGKILL)
    for patterns in (("*/spread/c.*", "*/theta/c.*"), ("*/status/c.*", "*/work/run-*.npz")):
        assert_ended(run(kill_before=patterns), -signal.SIGKILL, "Continuing")
        assert all(list(store.glob("*/*.partial")) for store in stores)
    assert all(saved(store) >= count for store, count in zip(stores, kept, strict=True))

    drivers = run()
    advance(stores, *drivers)
    disk.fill(drivers, lambda: not any(driver.running for driver in drivers))
    assert_ended(drivers, 1, "cannot be written", "Run the same command again")
    disk.free()

    paced.hurry()
    assert_ended(run("--pack", "auto"), 0, "Continuing")
    assert scheduler.running
