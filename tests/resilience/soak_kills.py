"""Kill workers, drivers and services at random, and compare every store with an undisturbed run."""

import random
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr
from resilience.rig import Processes, assert_consistent, until
from support import SWEEPS, local_client, nenkf_here

import nenkf_dask
from nenkf_dask.store.reading import open_store

POSTERIOR = {"estimate.method": "posterior", "estimate.filters": "", "estimate.window": ""}
LONG = {"repeats": 1, "cycles": 70_000, "filter.members": 200, "grid.noise.sigma": [1.9, 2.0]}
EXPERIMENTS = {
    "grid": ("case1-grid", {"repeats": 8}),
    "long": ("two-scale1-grid", LONG),  # Its truth and its points take several tasks each.
    "nested": ("case1-estimate", {"repeats": 2, "cycles": 1000, "output.trajectory": "true"}),
    "posterior": ("case1-estimate", POSTERIOR | {"repeats": 1, "cycles": 800}),
}
LONGEST_PAUSE = 5.0  # seconds between two kills


def arguments_of(name):
    preset, settings = EXPERIMENTS[name]
    return [
        SWEEPS / f"{preset}.toml",
        *(word for item in settings.items() for word in ("--set", "{}={}".format(*item))),
    ]


def workers_of(process):
    """The descendants that listen for Dask's messages."""
    found = []
    with suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if any(connection.status == psutil.CONN_LISTEN for connection in child.net_connections()):
                    found.append(child)
    return found


def is_finished(store):
    return store.exists() and np.all(zarr.open_array(store / "status", mode="r")[...] != 0)


class KillSoak:
    def __init__(self, folder, start, options):
        self.folder = folder
        self.start = start
        self.random = random.Random(options.seed)
        self.most_kills = options.kills
        self.deadline = time.monotonic() + 60 * options.minutes
        self.kills = Counter()
        self.finished = Counter()
        self.references = {}
        with local_client(workers=2, threads=1) as client:
            for name in EXPERIMENTS:
                store = folder / f"{name}.zarr"
                flags = "--out", store, "--pack", "auto", "--scheduler", client.scheduler.address
                assert nenkf_here("run", *arguments_of(name), *flags).returncode == 0
                self.references[name] = open_store(store).load()

    @property
    def goes_on(self):
        return self.kills.total() < self.most_kills and time.monotonic() < self.deadline

    def pack(self):
        return self.random.choice([1, 4, "auto"])

    def disturb(self, launch, role, stores):
        """Start a process again and again, killing it or its workers, until its stores are finished."""
        process = launch()
        while not all(map(is_finished, stores.values())):
            time.sleep(self.random.uniform(0.2, LONGEST_PAUSE) if self.goes_on else 0.5)
            assert time.monotonic() < self.deadline + 600, process.output
            assert "Traceback" not in process.output, process.output
            if not process.running:
                assert process.exit_code() == 0, process.output
            elif self.goes_on and not all(map(is_finished, stores.values())):
                workers = workers_of(process)
                if workers and self.random.random() < 0.55:
                    with suppress(psutil.NoSuchProcess):
                        self.random.choice(workers).kill()
                        self.kills["worker"] += 1
                    continue
                process.kill()
                self.kills[role] += 1
                for name, store in stores.items():
                    if store.exists():
                        assert_consistent(store, self.references[name])
                process = launch()
        return process

    def check(self, stores):
        for name, store in stores.items():
            assert_consistent(store, self.references[name])
            assert is_finished(store)
            self.finished[name] += 1
        print(f"Kills {dict(self.kills)}; finished with equal bits {dict(self.finished)}", flush=True)

    def run(self, name, folder):
        store = folder / f"{name}.zarr"

        def launch():
            flags = "--out", store, "--pack", self.pack(), "--workers", 2, "--dashboard-port", 0
            return self.start.nenkf("run", *arguments_of(name), *flags)

        process = self.disturb(launch, "driver", {name: store})
        assert process.exit_code() == 0, process.output
        self.check({name: store})

    def serve(self, folder):
        stores = {name: folder / f"{name}.zarr" for name in EXPERIMENTS}

        def launch():
            service = self.start.nenkf("serve", "--results", folder, "--port", 0, "--workers", 2, "--dashboard-port", 0)
            service.says("Serving")
            for name, store in stores.items():
                if not store.exists():
                    done = nenkf_here("submit", *arguments_of(name), "--name", name, "--pack", self.pack())
                    assert done.returncode == 0, done.stderr
            return service

        process = self.disturb(launch, "service", stores)
        until(lambda: all(job["state"] == "finished" for job in nenkf_dask.jobs()), lambda: process.output)
        process.kill()
        self.check(stores)


def soak_with_kills(folder, options):
    """Go on until ``options.kills`` processes were killed, or the time is up."""
    with Processes() as start:
        soak = KillSoak(folder, start, options)
        while soak.goes_on:
            soak.serve(Path(tempfile.mkdtemp(dir=folder)))
            for experiment in EXPERIMENTS:
                if soak.goes_on:
                    soak.run(experiment, Path(tempfile.mkdtemp(dir=folder)))
    print(
        f"{soak.kills.total()} kills. Every store was sound after each, and ended with the bits of an undisturbed run."
    )
