"""Workers that are frozen, cut off from each other, or stuck in a call, under a real service."""

import json
import os
import signal

import psutil
import pytest
from resilience.hosts import Site
from resilience.rig import DASK, Paced, advance, assert_consistent, undisturbed, until
from support import nenkf_here

STUCK = """
import ctypes, os, time

def step(x, forcing, t, dt, seconds, holds_gil, mark):
    if t == 3 and len(x) > 1 and seconds:
        with open(mark, "a") as file:
            file.write(f"{os.getpid()}\\n")
        ctypes.PyDLL(None).sleep(seconds) if holds_gil else time.sleep(seconds)
    return 0.8 * x + forcing
"""
EXPERIMENT = """
cycles = 6
compiled = false
model = {{ name = "stuck.py:step", size = 2, dt = 1.0, seconds = 0, holds_gil = false, mark = "{mark}" }}
initial = {{ mean = 0.0, std = 1.0 }}
truth = {{ spinup_time = 2.0 }}
filter = {{ members = 4, initial_spread = 1.0 }}
"""


class Service:
    """A service with short limits, and no workers of its own."""

    def __init__(self, start, folder):
        self.process = start.brisk("serve", "--results", folder, "--port", 0, "--workers", 0, "--dashboard-port", 0)
        self.address = self.process.says(r"tcp://\S+")[0]
        self.process.says("Serving")
        self.folder = folder
        self.mark = folder / "mark"
        (folder / "stuck.py").write_text(STUCK)
        (folder / "stuck.toml").write_text(EXPERIMENT.format(mark=self.mark))

    def __call__(self, *arguments):
        done = nenkf_here(*arguments, "--scheduler", self.address)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, name, *settings):
        self("submit", self.folder / "stuck.toml", "--name", name, *(f"--set={each}" for each in settings))

    def job(self, name):
        return next(job for job in json.loads(self("jobs", "--json")) if job["name"] == name)

    def finished(self, name):
        until(lambda: self.job(name)["state"] not in ("waiting", "running"), lambda: self.process.output)
        assert self.job(name)["state"] == "finished", self.process.output
        return self.job(name)


@pytest.fixture
def service(start, tmp_path):
    return Service(start, tmp_path)


def test_a_frozen_worker_is_named_and_holds_up_no_job(start, service, tmp_path, client):
    frozen, healthy = (start.worker(service.address) for _ in range(2))
    address = frozen.says(r"Start worker at:\s+(\S+)")[1]
    for worker in (frozen, healthy):
        worker.says("Registered to")
    paced = Paced(tmp_path)
    service("submit", paced.files["nested"])
    advance([tmp_path / "nested.zarr"], service.process)
    os.kill(frozen.pid, signal.SIGSTOP)  # Its witness goes on running.
    service("submit", paced.files["grid"])
    service.process.says(f"{address}.* has been silent")
    paced.hurry()
    for kind in ("nested", "grid"):
        service.finished(kind)
        assert_consistent(tmp_path / f"{kind}.zarr", undisturbed(kind, client), finished=True)
    assert address in service.job("nested")["message"]


def test_a_model_that_holds_the_gil_is_not_taken_for_a_frozen_worker(start, service):
    start.worker(service.address)
    service.submit("long", "model.seconds=20", "model.holds_gil=true")
    assert not service.finished("long")["warnings"]
    assert len(service.mark.read_text().split()) == 1


@pytest.mark.parametrize(("has_nanny", "holds_gil"), [(True, True), (False, False)])
def test_cancelling_ends_a_call_that_hangs(start, service, has_nanny, holds_gil):
    flags = "--nthreads", 1, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    start(*DASK, "worker", service.address, *flags, "--nanny" if has_nanny else "--no-nanny")
    service.submit("hang", "model.seconds=3600", f"model.holds_gil={str(holds_gil).lower()}")
    until(lambda: service.mark.exists() and service.mark.read_text())
    service("cancel", "hang")
    service.submit("next")
    service.finished("next")  # The only worker has become free.
    assert psutil.pid_exists(int(service.mark.read_text())) != has_nanny


def test_workers_that_cannot_reach_each_other_are_named_and_the_job_goes_on(tmp_path, network, client):
    site = Site(network, nodes=2)
    network.cut_between(*site.nodes)
    paced = Paced(tmp_path)
    paced.hurry()
    store = site.submit(paced.files["nested"])
    job = site.wait("nested")
    assert "cannot reach" in job["message"]
    assert all(node.address in job["message"] for node in site.nodes)
    assert_consistent(store, undisturbed("nested", client), finished=True)


def test_a_job_that_is_submitted_again_has_its_new_timeout(start, service):
    start.worker(service.address)
    settings = "grid.model.seconds=[0, 2]", "filter.members=6"
    service.submit("slow", *settings, "resources.timeout=1")
    assert service.finished("slow")["failed"] == 1
    service.submit("slow", *settings, "resources.timeout=100")
    assert service.finished("slow")["failed"] == 0
