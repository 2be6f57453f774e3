"""The service as a process, with its clients."""

import itertools
import json
import signal
import socket
import ssl
import time
from collections import Counter
from pathlib import Path

import dask
import pytest
from dask.utils import key_split
from distributed import Client, Security
from resilience.rig import KINDS, Paced, advance, assert_consistent, saved, undisturbed, until
from service.rig import Service
from support import SWEEPS, nenkf_here

import nenkf_dask
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.service.requests import request
from nenkf_dask.store.reading import open_store

KINDS_OF_TASK = ("grid-point", "inner-etkf")
ODD_NAME = "<b>a b;$(c)"


@pytest.mark.timeout(900)
def test_jobs_share_workers_and_outlive_restarts_and_a_full_disk(tmp_path, start, disk, client):
    paced = Paced(tmp_path)
    results = disk.folder / "results"
    stores = [results / f"{kind}.zarr" for kind in KINDS]
    service = Service(start.brisk, results, "--workers", 2)
    service.process.assert_on_loopback(at_least=6)
    for kind, store in zip(KINDS, stores, strict=True):
        assert service("submit", paced.files[kind]).strip() == str(store)
        paced.files[kind].rename(tmp_path / f"moved-{kind}.toml")
    grid = tmp_path / "moved-grid.toml"
    nile = tmp_path / "nile.toml"
    advance(stores, service.process)
    assert "under way" in service("submit", grid, "--name", "grid", code=2)

    # A small job, with a model and observations of its own, passes the large ones.
    (tmp_path / "level.py").write_text("def step(x, forcing, t, dt):\n    return x + forcing\n")
    nile.write_text(
        'model = { name = "level.py:step", size = 1, dt = 1.0 }\nnoise = { sigma = 38.0 }\nspinup = 0\n'
        "compiled = false\n"
        "initial = { mean = 1100.0, std = 300.0 }\n"
        f'observations = {{ file = "{SWEEPS / "nile.csv"}", time = "year", error_std = 122.0 }}\n'
    )
    service("submit", nile, "--name", ODD_NAME)
    service("submit", grid, "--name", "dropped")
    service.reaches({ODD_NAME: "finished", "grid": "running", "nested": "running"})
    assert (open_store(results / f"{ODD_NAME}.zarr").status == 1).all()
    assert "seed" in service("submit", nile, "--name", ODD_NAME, "--set", "seed=5", code=2)
    assert "already finished" in service("cancel", ODD_NAME, code=2)
    assert "Did you mean 'dropped'" in service("cancel", "droped", code=2)
    service("cancel", "dropped")
    dropped = saved(results / "dropped.zarr")

    service.process.kill()
    (results / f"{ODD_NAME}.zarr/log_likelihood/c.0").unlink()
    service = Service(start.brisk, results, "--workers", 2)
    service.process.says("1 of the finished runs have lost values, in log_likelihood")
    service.reaches({"grid": "running", "nested": "running", "dropped": "cancelled", ODD_NAME: "finished"})
    assert [line.split()[0] for line in service("jobs").splitlines()] == ["grid", "nested", "<b>a", "dropped"]
    assert json.loads(service("jobs", "--json"))[2] == service.jobs()[ODD_NAME]
    advance(stores, service.process)

    disk.fill(
        [service.process], lambda: all(f"{kind}: waiting. Waiting for disk" in service.process.output for kind in KINDS)
    )
    service.reaches(dict.fromkeys(KINDS, "waiting"))
    for kind, store in zip(KINDS, stores, strict=True):
        assert_consistent(store, undisturbed(kind, client))
    disk.free()
    advance(stores, service.process)
    assert saved(results / "dropped.zarr") == dropped

    paced.hurry()
    service("submit", grid, "--name", "dropped", "--pack", "auto")
    service.reaches(dict.fromkeys([*KINDS, "dropped"], "finished"))
    for kind, store in zip([*KINDS, "grid"], [*stores, results / "dropped.zarr"], strict=True):
        assert_consistent(store, undisturbed(kind, client), finished=True)
    service.process.signal_group(signal.SIGINT)
    assert service.process.exit_code() == 0
    assert "Traceback" not in service.process.output
    assert "Warning" not in service.process.output


def test_a_posterior_goes_on_within_a_generation_after_a_kill(tmp_path, start, client):
    paced = Paced(tmp_path)
    store = tmp_path / "results" / "posterior.zarr"
    service = Service(start.brisk, store.parent, "--workers", 2)
    service("submit", paced.files["posterior"])
    advance([store], service.process)
    service.process.kill()
    kept = saved(store)
    service = Service(start.brisk, store.parent, "--workers", 1)
    until(lambda: saved(store) != kept)
    assert saved(store) > kept
    paced.hurry()
    service.reaches({"posterior": "finished"})
    assert_consistent(store, undisturbed("posterior", client), finished=True)


def _certificate(folder):
    """Make a folder with a new self-signed certificate and its key."""
    made = Security.temporary()
    folder.mkdir()
    (folder / "cert.pem").write_text(made.tls_ca_file)
    (folder / "key.pem").write_text(made.tls_client_key)
    return folder


def _tls_flags(authority, identity):
    """The flags that trust the certificate in one folder, and present the one in another."""
    trust = ["--tls-ca-file", authority / "cert.pem"]
    return [*trust, "--tls-cert", identity / "cert.pem", "--tls-key", identity / "key.pem"]


def test_a_tls_service_admits_only_its_certificate(tmp_path, start):
    ours = _certificate(tmp_path / "ours")
    theirs = _certificate(tmp_path / "theirs")
    flags = _tls_flags(authority=ours, identity=ours)
    paced = Paced(tmp_path)
    service = Service(start.nenkf, tmp_path / "results", "--workers", 0, *flags)
    assert service.address.startswith("tls://127.0.0.1:")
    service("submit", paced.files["grid"], *flags)
    until(lambda: "Waiting for workers" in service("jobs", *flags))
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        assert "needs a certificate" in service("jobs", code=2)
        assert "No Dask scheduler answers" in service("jobs", *_tls_flags(authority=ours, identity=theirs), code=2)
        with pytest.raises(OSError):
            Client(service.address.replace("tls", "tcp"), set_as_default=False)
    context = ssl.create_default_context(cafile=ours / "cert.pem")
    context.check_hostname = False
    port = int(service.address.rpartition(":")[2])
    with pytest.raises(OSError), context.wrap_socket(socket.create_connection(("127.0.0.1", port))) as anonymous:
        if not anonymous.recv(1):  # The scheduler greets a client that it admits.
            raise ConnectionResetError

    options = ClusterOptions(
        scheduler=service.address, tls_ca_file=ours / "cert.pem", tls_cert=ours / "cert.pem", tls_key=ours / "key.pem"
    )
    with pytest.raises(ValueError, match="cannot name a job"):
        request(options, "submit", "../outside", (), 1)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "results/link.zarr").symlink_to(tmp_path / "elsewhere")
    assert "is a link" in service("submit", paced.files["grid"], "--name", "link", *flags, code=2)
    service.process.popen.terminate()
    assert service.process.exit_code() == 0
    assert "Traceback" not in service.process.output
    assert not (tmp_path / "results/grid.zarr/work/cancelled").exists()


def test_a_taken_port_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = nenkf_here("serve", "--results", tmp_path / "results", "--port", taken.getsockname()[1])
    assert done.returncode == 2
    assert "Choose another --port" in done.stderr
    assert not list(tmp_path.iterdir())


def test_daily_work_needs_no_address(tmp_path, start, client):
    assert "no service running on this machine" in nenkf_here("jobs").stderr
    paced = Paced(tmp_path)
    (tmp_path / "bad.toml").write_text("cycles = -1")
    service = Service(start.nenkf, tmp_path / "results", "--workers", 2)
    service.process.says("Serving")
    refused = nenkf_here("submit", paced.files["grid"], tmp_path / "bad.toml")
    assert refused.returncode == 2
    assert "bad.toml" in refused.stderr
    assert nenkf_dask.jobs() == []
    for flags, words in ((("--priority", 0), "from 0.01 to 100"), (("--name", "x"), "--name names one job")):
        assert words in nenkf_here("submit", paced.files["grid"], paced.files["nested"], *flags).stderr

    # Two jobs, whose tasks Dask alone would shuffle on both workers.
    with Client(service.address, set_as_default=False) as observer:
        assert nenkf_dask.submit(paced.files["grid"], priority=1.25) == "grid"
        assert nenkf_dask.submit(paced.files["nested"], "other") == "other"
        advance([tmp_path / "results/other.zarr", tmp_path / "results/grid.zarr"], service.process)
        observer.get_task_stream()
        since = time.time()

        def enough_tasks():
            tasks = [task for task in observer.get_task_stream(start=since) if key_split(task["key"]) in KINDS_OF_TASK]
            counts = Counter(key_split(task["key"]) for task in tasks)
            return tasks if all(counts[kind] > 15 for kind in KINDS_OF_TASK) else None

        tasks = sorted(until(enough_tasks), key=lambda task: (task["worker"], task["startstops"][-1]["start"]))
    assert len(list(itertools.groupby(key_split(task["key"]) for task in tasks))) <= 6

    assert [(job["name"], job["priority"]) for job in nenkf_dask.jobs()] == [("grid", 1.25), ("other", 1.0)]
    with pytest.raises(TimeoutError):
        nenkf_dask.wait("grid", timeout=0, progress=False)
    assert nenkf_here("cancel", "other").returncode == 0
    with pytest.raises(nenkf_dask.RunError, match="'other' was cancelled"):
        nenkf_dask.wait("other", progress=False)
    with pytest.raises(nenkf_dask.InputError, match="Did you mean 'grid'"):
        nenkf_dask.wait("gird", progress=False)
    paced.hurry()
    done = nenkf_here("submit", paced.files["nested"], paced.files["posterior"], "--pack", "auto", "--wait")
    assert done.returncode == 0, done.stderr
    for kind, store in zip(("nested", "posterior"), done.stdout.split(), strict=True):
        assert_consistent(Path(store), undisturbed(kind, client), finished=True)
    assert nenkf_dask.wait("grid", progress=False)["state"] == "finished"

    second = Service(start.nenkf, tmp_path / "second", "--workers", 0)
    assert second.address in nenkf_here("jobs").stderr
    second.process.kill()
    assert len(nenkf_dask.jobs()) == 4
