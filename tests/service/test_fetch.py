"""A job's answer, store and logs reach a client through the service's connection."""

import shlex
import shutil
import socket
import threading
from contextlib import contextmanager, suppress

import pytest
from resilience.rig import Paced, Processes, advance, assert_consistent, undisturbed
from service.rig import Service
from support import nenkf_here

import nenkf_dask
from nenkf_dask.store.reading import open_store

NAME = "<b>a b;$(c)"
FAILING = """
def step(x, forcing, t, dt, gain=0.5):
    if gain > 0.6:
        raise ValueError("<i>too much\\x1b[2J gain")
    return gain * x + forcing
"""
EXPERIMENT = """
cycles = 20
spinup = 2
compiled = false
model = { name = "failing.py:step", size = 2, dt = 1.0 }
initial = { mean = 1.0, std = 1.0 }
noise = { sigma = 1.0 }
truth = { spinup_time = 5.0 }
observations = { every = 1, error_std = 0.5 }
grid = { "model.gain" = [0.3, 0.5, 0.7] }
"""


def files_in(store):
    files = [file for file in store.rglob("*") if file.is_file() and file.name != "lock"]
    return {file.relative_to(store): file.read_bytes() for file in files}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """A service with one finished job, of which one run has failed."""
    folder = tmp_path_factory.mktemp("service")
    (folder / "failing.py").write_text(FAILING)
    (folder / "failing.toml").write_text(EXPERIMENT)
    with Processes() as start:
        service = Service(start.brisk, folder / "results", "--workers", 1)
        service.store = folder / "results" / f"{NAME}.zarr"
        where = ("--scheduler", service.address)
        service.submission = nenkf_here("submit", folder / "failing.toml", "--name", NAME, "--wait", *where)
        yield service


@contextmanager
def link_cut_after(limit, address):
    """Yield an address on loopback that leads to a scheduler, until it has passed so many bytes from there."""

    def carry(source, target, left):
        with suppress(OSError):
            while left > 0 and (piece := source.recv(min(left, 4096))):
                target.sendall(piece)
                left -= len(piece)
            target.shutdown(socket.SHUT_RDWR)

    def serve():
        with listener.accept()[0] as near, socket.create_connection(("127.0.0.1", int(address.split(":")[-1]))) as far:
            threading.Thread(target=carry, args=(near, far, 2**30), daemon=True).start()
            carry(far, near, limit)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def test_wait_gives_the_answer_and_a_command_that_fetches_the_same_store(service, tmp_path, monkeypatch):
    assert service.submission.stdout == f"{service.store}\n"
    assert nenkf_here("show", service.store).stdout in service.submission.stderr
    command = shlex.split(service.submission.stderr.rpartition("Copy its store here with: nenkf ")[2])
    monkeypatch.chdir(tmp_path)
    assert nenkf_here(*command).returncode == 0
    assert [path.name for path in tmp_path.iterdir()] == [f"{NAME}.zarr"]
    assert files_in(tmp_path / f"{NAME}.zarr") == files_in(service.store)
    assert nenkf_dask.fetch(NAME, scheduler=service.address).identical(open_store(service.store))
    assert [path.name for path in service.store.parent.iterdir()] == [f"{NAME}.zarr"]


def test_a_prediction_is_a_job_like_any_other(service, predict):
    asked = ("--ahead", 2, "--set", "model.gain=0.1", "--submit", "forecast", "--scheduler", service.address)
    submission = nenkf_here("predict", service.store, *asked)
    job = nenkf_dask.wait("forecast", scheduler=service.address, progress=False)
    assert submission.stdout == f"{job['store']}\n"
    with pytest.warns(UserWarning, match="Of the fit"):
        expected = predict(service.store, ahead=2, settings={"model.gain": 0.1})
    assert nenkf_dask.fetch("forecast", scheduler=service.address).equals(expected)
    again = nenkf_here("submit", job["store"], "--name", "again", "--wait", "--scheduler", service.address)
    assert "Scenario: model.gain = 0.1" in again.stderr


def test_logs_by_name_and_by_store_are_the_same_text(service):
    text = service("logs", NAME)
    assert text == nenkf_here("logs", service.store).stdout
    assert text.index("submitted.") < text.index("finished.") < text.rindex("ValueError: <i>too much")
    assert "\x1b" not in text
    assert "There is no job 'absent'" in service("logs", "absent", code=2)


def test_a_cut_fetch_leaves_nothing_and_keeps_the_earlier_copy(service, tmp_path):
    out = tmp_path / "copy.zarr"

    def cut_fetch(*flags):
        with link_cut_after(20_000, service.address) as address:
            done = nenkf_here("fetch", NAME, "--out", out, "--scheduler", address, *flags)
        assert done.returncode == 1
        assert "was lost" in done.stderr

    cut_fetch()
    assert not list(tmp_path.iterdir())
    service("fetch", NAME, "--out", out)
    assert "Give --overwrite" in service("fetch", NAME, "--out", out, code=2)
    cut_fetch("--overwrite")
    assert list(tmp_path.iterdir()) == [out]
    assert files_in(out) == files_in(service.store)


def test_a_fetch_replaces_only_a_store(service, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    service("fetch", NAME, "--out", tmp_path, "--overwrite", code=2)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("target", ["secret", "."])
def test_a_fetch_follows_no_link_out_of_the_results(service, tmp_path, target):
    (tmp_path / "secret").write_text("not a result")
    (service.store / "link").symlink_to(tmp_path / target)
    try:
        assert "has a link at link" in service("fetch", NAME, "--out", tmp_path / "copy.zarr", code=2)
    finally:
        (service.store / "link").unlink()
    assert not (tmp_path / "copy.zarr").exists()


@pytest.mark.parametrize("kind", ["grid", "nested"])
def test_a_running_job_gives_a_consistent_store_that_continues(service, tmp_path, client, kind):
    paced = Paced(tmp_path)
    out = tmp_path / "copy.zarr"
    store = service.store.with_name(f"{kind}.zarr")
    service("submit", paced.files[kind])
    for _ in range(2):
        advance([store], service.process)
        with pytest.warns(UserWarning, match="It is unfinished"):
            nenkf_dask.fetch(kind, out, scheduler=service.address, overwrite=True)
        assert_consistent(out, undisturbed(kind, client))
    service("cancel", kind)
    shutil.rmtree(store)
    paced.hurry()
    nenkf_dask.run(paced.files[kind], out, client=client, pack="auto", progress=False)
    assert_consistent(out, undisturbed(kind, client), finished=True)
