"""A model that only the workers have is tried there."""

import os
import signal
import sys

import pytest
from distributed import Client
from resilience.rig import Processes, until
from support import nenkf_here

import nenkf_dask
from nenkf_dask.clusters import trial_workers
from nenkf_dask.errors import InputError
from nenkf_dask.store.reading import open_store

PROGRAM = "#!/bin/sh\ncp state.in state.out\n"
LIBRARY = "def step(x, forcing, t, dt, rate=0.5):\n    return rate * x + forcing\n"
MODELS = {
    "top": "import sitelib\n\ndef step(x, forcing, t, dt, rate=0.5):\n    return sitelib.step(x, forcing, t, dt)\n"
    "def observe(x, t):\n    return x\n",
    "late": "calls = []\n\ndef counting(x, forcing, t, dt):\n    import sitelib\n    calls.append(t)\n"
    "    return x + len(calls)\n",
}
EXPERIMENT = """
compiled = false
cycles = 4
spinup = 0
model = { name = "top.py:step", size = 2, dt = 1.0 }
noise = { sigma = 1.0 }
initial = { mean = 0.0, std = 1.0 }
truth = { spinup_time = 2.0 }
filter = { members = 4, initial_spread = 1.0 }
"""
AS_PROGRAM = "--set", "model.name=command", "--set", 'model.command=["site-model"]'


class Site:
    """A service whose host lacks the model, and the means to start workers that have it."""

    def __init__(self, start, folder):
        self._start = start
        software = folder / "site-packages"
        software.mkdir()
        (software / "sitelib.py").write_text(LIBRARY)
        (software / "site-model").write_text(PROGRAM)
        (software / "site-model").chmod(0o755)
        self.env = {
            "PATH": os.pathsep.join([str(software), os.environ["PATH"]]),
            "PYTHONPATH": os.pathsep.join([str(software), *filter(None, sys.path)]),
        }
        for name, source in MODELS.items():
            (folder / f"{name}.py").write_text(source)
        self.file = folder / "site.toml"
        self.file.write_text(EXPERIMENT)
        self.results = folder / "results"
        service = start.brisk("serve", "--results", self.results, "--port", 0, "--workers", 0, "--dashboard-port", 0)
        self.address = service.says(r"(?m)^tcp://\S+$")[0]

    def worker(self, has_model=True):
        worker = self._start.worker(self.address, env=self.env if has_model else None)
        worker.address = worker.says(r"Start worker at: +(\S+)")[1]
        worker.says("Registered to")
        return worker

    def __call__(self, command, *flags, code=0):
        done = nenkf_here(command, self.file, "--scheduler", self.address, *flags)
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Processes() as start:
        site = Site(start, tmp_path_factory.mktemp("site"))
        site.only_worker = site.worker()
        yield site


def test_a_program_is_submitted_and_checked(site):
    assert f"tried on the worker {site.only_worker.address}" in site("submit", *AS_PROGRAM, "--wait")
    assert open_store(site.results / "site.zarr").status.item() == 1
    assert "site-model took a trial step" in site("check", *AS_PROGRAM)


def test_the_service_plans_again_without_the_model(site):
    """It tries the operator for the stored plan, and loads the model to find that a written rate is its default."""
    for rate in ({}, {"model.rate": 0.5}):
        settings = {"observations.operator": "top.py:observe", **rate}
        nenkf_dask.submit(site.file, "python", scheduler=site.address, settings=settings)
        job = nenkf_dask.wait("python", scheduler=site.address, progress=False)
        assert (job["ended"], job["failed"]) == (1, 0)


def test_an_installed_module_is_run_and_refined(site, tmp_path):
    settings = {
        "model.name": "sitelib:step",
        "observations.operator": "top.py:observe",
        "estimate": {"filters": 3, "window": 2, "prior": {"noise.sigma": {"mean": 1.0, "std": 0.1}}},
    }
    with Client(site.address, set_as_default=False) as client:
        results = nenkf_dask.run(site.file, tmp_path / "a.zarr", client=client, settings=settings, progress=False)
        assert results.status.item() == 1
        until(lambda: not client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)), seconds=20)
    done = nenkf_here(
        "refine", tmp_path / "a.zarr", "--step", 0.5, "--out", tmp_path / "b.zarr", "--scheduler", site.address
    )
    assert done.returncode == 0, done.stderr


def test_a_model_that_imports_within_its_step_gets_every_trial(site):
    with pytest.raises(InputError, match="keeps something between calls"):
        nenkf_dask.submit(site.file, scheduler=site.address, settings={"model.name": "late.py:counting"})


def test_other_bad_input_is_refused_without_a_cluster(site, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))  # Without sbatch, a cluster would be refused in its turn.
    for assignment, message in (("filter.inflation=-1", "filter.inflation"), ('model.command=["./a"]', "no program")):
        flags = "--out", tmp_path / "a.zarr", "--cluster", "slurm", *AS_PROGRAM, "--set", assignment
        assert message in nenkf_here("run", site.file, *flags).stderr


def test_workers_that_are_absent_frozen_or_without_the_model(start, tmp_path, monkeypatch):
    site = Site(start, tmp_path)
    waiting = start.nenkf("run", site.file, *AS_PROGRAM, "--out", tmp_path / "a.zarr", "--scheduler", site.address)
    waiting.says("Waiting for a worker to try the model on")
    lacking = site.worker(has_model=False)
    assert waiting.exit_code() == 2
    assert "there is no program 'site-model'" in waiting.output
    assert f"missing on this host, and on the worker {lacking.address}" in waiting.output
    assert not (tmp_path / "a.zarr").exists()

    frozen = site.worker()
    frozen.signal_group(signal.SIGSTOP)
    with monkeypatch.context() as patch:
        patch.setattr(trial_workers, "_SILENT_SECONDS", 2.0)
        refusal = site("check", code=2)
    assert "No module named 'sitelib'" in refusal
    assert frozen.address in refusal.partition("No answer came from")[2]

    good = site.worker()
    assert f"tried on the worker {good.address}" in site("check", *AS_PROGRAM)
