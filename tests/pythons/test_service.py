"""A service on Python 3.12 has clients of other Pythons and of an earlier release, and outlives them all."""

import json
import signal
from dataclasses import dataclass
from pathlib import Path

import pytest
from pythons.rig import EXPERIMENT, PYTHONS, SECOND_RELEASE, output, refusal, unpacked
from resilience.rig import Process, until
from support import ROOT, SWEEPS

SUBMIT = """
name, address = sys.argv[3:]
nenkf_dask.submit(experiment(2), name, scheduler=address)
print(nenkf_dask.wait(name, scheduler=address)["state"])
"""
MODEL = """
import time

def step(x, forcing, t, dt):
    time.sleep(0.001)
    return 0.5 * x + forcing
"""
WITH_MODEL = """
cycles = 5
spinup = 0
model = { name = "mine.py:step", size = 2, dt = 1.0 }
initial = { mean = 0.0, std = 1.0 }
noise = { sigma = 1.0 }
"""


@dataclass
class Service:
    address: str
    results: Path

    def command(self, *arguments):
        return ("-m", "nenkf_dask", *arguments, "--scheduler", self.address)

    def states(self, python):
        return {job["name"]: job["state"] for job in json.loads(output(python, *self.command("jobs", "--json")))}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    results = tmp_path_factory.mktemp("results")
    flags = ("--results", results, "--port", 0, "--dashboard-port", 0, "--workers", 1)
    process = Process(PYTHONS["3.12"], "-m", "nenkf_dask", "serve", *flags, env={"PYTHONPATH": str(ROOT)}, cwd=results)
    try:
        yield Service(process.says(r"(?m)^tcp://127\.0\.0\.1:\d+$")[0], results)
        assert process.running, process.output
    finally:
        process.popen.send_signal(signal.SIGTERM)
        process.popen.wait(60)


@pytest.fixture(autouse=True)
def clients_folder(tmp_path, monkeypatch):
    (tmp_path / "submit.py").write_text(EXPERIMENT + SUBMIT)
    (tmp_path / "mine.py").write_text(MODEL)
    (tmp_path / "mine.toml").write_text(WITH_MODEL)
    monkeypatch.chdir(tmp_path)


def files_in(store):
    """Return the contents of all of a store's files, but for the empty one that its writer locks."""
    files = [file for file in store.rglob("*") if file.is_file() and file != store / "work" / "lock"]
    return {file.relative_to(store): file.read_bytes() for file in files}


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_a_client_submits_waits_and_fetches(service, python):
    preset = (SWEEPS / "case1-grid.toml", "--set", "cycles=20", "--set", "spinup=0", "--set", "repeats=1")
    preset += ("--set", "grid.noise.sigma.step=1.0", "--pack", "auto")
    output(python, *service.command("submit", *preset, "--name", f"preset-{python}", "--wait"))
    output(python, *service.command("submit", "mine.toml", "--name", f"file-{python}", "--wait"))
    assert output(python, "submit.py", 0.5, "function", f"function-{python}", service.address) == "finished\n"
    for kind in ("preset", "file", "function"):
        store = Path(f"{kind}-{python}.zarr")
        output(python, *service.command("fetch", store.stem, "--out", store))
        assert files_in(store) == files_in(service.results / store)


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_a_client_cancels(service, python):
    name = f"long-{python}"
    output(python, *service.command("submit", "mine.toml", "--name", name, "--set", "repeats=5000"))
    output(python, *service.command("cancel", name))
    until(lambda: service.states(python)[name] == "cancelled")


def test_bytecode_is_taken_from_the_services_python_only(service):
    for python in ("3.11", "3.13"):
        message = refusal(python, "submit.py", 0.5, "bytecode", "typed", service.address)
        assert f"only the bytecode of typed, which is for Python {python}, and this is Python 3.12" in message
    assert "typed" not in service.states("3.11")
    assert output("3.12", "submit.py", 0.5, "bytecode", "typed", service.address) == "finished\n"


def test_an_earlier_release_is_served_on_the_services_python_only(service, tmp_path):
    earlier = unpacked(SECOND_RELEASE, tmp_path)
    for python in ("3.11", "3.13"):
        assert "The service has Python 3.12" in refusal(python, *service.command("jobs"), package=earlier)
    output("3.12", *service.command("submit", "mine.toml", "--name", "old-file", "--wait"), package=earlier)
    assert output("3.12", "submit.py", 0.5, "function", "old", service.address, package=earlier) == "finished\n"
    assert "old-file" in output("3.12", *service.command("jobs"), package=earlier)
