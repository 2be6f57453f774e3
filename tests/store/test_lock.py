"""The lock on disks that have the system's lock, and on disks that refuse it as Lustre and NFS may."""

import errno
import fcntl
import os
import shutil
import socket
import sys

import pytest
from resilience.rig import Processes

from nenkf_dask import RunError
from nenkf_dask.store import lock
from nenkf_dask.store.lock import StoreBusyError, StoreLock

# A writer on the host argv[2], whose disk answers flock with the error argv[3], or else as a node-local lock does.
HOLDER = """
import fcntl, pathlib, socket, sys, time
from nenkf_dask.store import lock
store, host, error = pathlib.Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
def flock(*_):
    if error > 0:
        raise OSError(error, "no locks")
if error:
    fcntl.flock = flock
socket.gethostname = lambda: host
lock._BEAT_SECONDS = 0.05
held = lock.StoreLock(store, store / "work")
print("held", flush=True)
time.sleep(600)
"""
NODE_LOCAL = -1
HERE = socket.gethostname()
DISKS = [
    (HERE, 0),
    ("node2", NODE_LOCAL),
    *((host, e) for host in (HERE, "node2") for e in (errno.ENOSYS, errno.ENOLCK)),
]


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.25)
    (tmp_path / "a.zarr/work").mkdir(parents=True)
    return tmp_path / "a.zarr"


def take(store):
    return StoreLock(store, store / "work")


@pytest.mark.parametrize(("host", "error"), DISKS)
def test_a_live_writer_is_refused_and_neither_its_death_nor_a_copy_blocks(store, monkeypatch, host, error):
    def flock(*_):
        raise OSError(error, os.strerror(error))

    if error > 0:
        monkeypatch.setattr(fcntl, "flock", flock)
    with Processes() as start:
        holder = start(sys.executable, "-c", HOLDER, store, host, error)
        holder.says("held")
        with pytest.raises(StoreBusyError, match=f"process {holder.pid} on {host}"):
            take(store)
        monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)  # Only a live writer needs time to show itself.
        take(shutil.copytree(store, store.with_name("copy.zarr"))).release()
        holder.kill()
    take(store).release()
    assert not (store / "work/writer").exists()


def test_a_writer_that_was_taken_for_dead_stops(store, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    frozen = take(store)
    frozen.require_held()
    frozen._released.set()  # It beats no more.
    monkeypatch.setattr(socket, "gethostname", lambda: "node2")
    successor = take(store)
    with pytest.raises(RunError, match="taken over"):
        frozen.require_held()
    frozen.release()
    successor.require_held()
    successor.release()
