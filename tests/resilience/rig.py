"""Real processes for tests to kill, a disk to fill, and experiments that last until a test lets them end."""

import errno
import functools
import ipaddress
import os
import re
import resource
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from support import NENKF

import nenkf_dask
from nenkf_dask.store.reading import open_store

KINDS = ("grid", "nested")
DASK = [sys.executable, "-m", "dask"]
BRISK = [sys.executable, "-P", Path(__file__).with_name("brisk.py")]

_MODEL = """
import itertools, os, time
import numpy as np

calls = itertools.count()

def step(x, forcing, t, dt):
    if len(x) > 1 and os.path.exists(%r):
        time.sleep(0.01 + next(calls) / 4000)  # ever slower, so that a slow test still finds the job under way
    return 3.0 * np.sin(2.0 * np.roll(x, 1, axis=1)) + dt * forcing
"""
_COMMON = """
seed = 3
compiled = false  # Otherwise each of the many processes would start numba.
repeats = 2
spinup = 2
model = { name = "paced.py:step", size = 3, dt = 1.0 }
initial = { mean = 1.0, std = 1.0 }
noise = { sigma = 1.0, phi = 0.5 }
truth = { spinup_time = 20.0 }
observations = { every = 1, error_std = 0.5 }
filter = { members = 8 }
output = { trajectory = true }
"""
_PRIOR = 'prior."noise.sigma" = { mean = 1.5, std = 0.5 }'
_BY_KIND = {
    "grid": 'cycles = 6\ngrid = { "noise.sigma" = { start = 0.5, stop = 2.0, step = 0.0125 } }',
    "nested": f"cycles = 160\nestimate = {{ filters = 4, window = 4, {_PRIOR} }}",
    "posterior": f'cycles = 6\nestimate = {{ method = "posterior", draws = 30, {_PRIOR} }}',
}


def until(condition, what="", seconds=200):
    """The first true value of ``condition()``. The time limit only ends a failed test, which then shows ``what``."""
    deadline = time.monotonic() + seconds
    pause = 0.02
    while True:
        value = condition()
        if value:
            return value
        assert time.monotonic() < deadline, f"Waited in vain: {what() if callable(what) else what}"
        time.sleep(pause)
        pause = min(1.2 * pause, 0.2)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Process:
    """A command in a process group of its own, as a shell starts it, with all that it has printed so far."""

    def __init__(self, *command, env=None, cwd=None, pass_fds=()):
        self.output = ""
        self.popen = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | (env or {}),
            cwd=cwd,
            pass_fds=pass_fds,
            start_new_session=True,
        )
        self.pid = self.popen.pid
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stdout as lines:
            for line in lines:
                self.output += line

    @property
    def running(self):
        return self.popen.poll() is None

    def says(self, pattern):
        """Wait for the output to match."""
        until(lambda: re.search(pattern, self.output) or not self._reader.is_alive(), lambda: self.output)
        match = re.search(pattern, self.output)
        assert match, self.output
        return match

    def exit_code(self):
        """Wait for the end, and for that of every process that shares its output."""
        until(lambda: not self.running and not self._reader.is_alive(), lambda: self.output)
        return self.popen.returncode

    def signal_group(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def kill(self):
        if self._reader.is_alive() or self.running:
            self.signal_group(signal.SIGKILL)
        self.popen.wait()

    def assert_on_loopback(self, at_least):
        """Check that the process and its children listen on ``at_least`` sockets, all of them on loopback."""
        parent = psutil.Process(self.pid)
        addresses = []
        for process in [parent, *parent.children(recursive=True)]:
            for connection in process.net_connections():
                if connection.status == psutil.CONN_LISTEN:
                    addresses.append(connection.laddr)
        assert len(addresses) >= at_least
        assert all(ipaddress.ip_address(address.ip).is_loopback for address in addresses), addresses


class Processes:
    """Starts processes, and leaves none behind."""

    def __init__(self):
        self._started = []

    def __call__(self, *command, **options):
        self._started.append(Process(*command, **options))
        return self._started[-1]

    def nenkf(self, *arguments, **options):
        return self(*NENKF, *arguments, **options)

    def brisk(self, *arguments, **options):
        """The same command with shorter pauses."""
        return self(*BRISK, *arguments, **options)

    def worker(self, address, *arguments, env=None):
        env = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False", **(env or {})}
        flags = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--no-nanny"
        return self(*DASK, "worker", address, "--nthreads", 1, *flags, *arguments, env=env)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in reversed(self._started):
            process.kill()


@pytest.fixture
def start():
    with Processes() as processes:
        yield processes


class Paced:
    """The experiments in a folder. Their model takes minutes, until :meth:`hurry` lets it end in seconds."""

    def __init__(self, folder):
        self.files = {kind: folder / f"{kind}.toml" for kind in _BY_KIND}
        self._slow = folder / "slow"
        (folder / "paced.py").write_text(_MODEL % str(self._slow))
        for kind, file in self.files.items():
            file.write_text(_COMMON + _BY_KIND[kind])
        self._slow.touch()

    def hurry(self):
        self._slow.unlink()


@functools.cache
def undisturbed(kind, client):
    """The results of one of the experiments when nothing goes wrong."""
    with tempfile.TemporaryDirectory() as folder:
        paced = Paced(Path(folder))
        paced.hurry()
        dataset = nenkf_dask.run(paced.files[kind], client=client, pack="auto", progress=False)
    assert (dataset.status == 1).all()
    return dataset


def assert_consistent(store, reference, finished=False):
    """Whatever reads as done is whole, and equal bit for bit to the undisturbed run."""
    found = open_store(store).load()
    done = found.status.values != 0
    assert set(found.data_vars) == set(reference.data_vars)
    for name, variable in reference.data_vars.items():
        actual = found[name].values[done]
        expected = variable.values[done]
        if actual.dtype.kind == "f":
            assert actual.tobytes() == expected.tobytes(), name
        else:
            assert (actual == expected).all(), name
    if finished:
        assert done.all()
        assert not [*store.glob("*/*.partial"), *store.glob("work/*.npz")]


def saved(store):
    """How much a kill would leave: finished runs, and the outer cycles or draws in checkpoints."""
    try:
        count = int((zarr.open_array(store / "status", mode="r")[...] != 0).sum())
        for file in store.glob("work/run-*.npz"):
            with np.load(file) as checkpoint:
                if "outer_cycle" in checkpoint:
                    count += int(checkpoint["outer_cycle"])
                elif "cycle" in checkpoint:
                    count += int(checkpoint["cycle"]) / 1000  # less than the whole run that takes its place
                else:
                    count += int(checkpoint["earlier_runs"]) + int((~checkpoint["pending"]).sum())
    except (OSError, ValueError):
        return 0
    return count


def advance(stores, *processes):
    """Wait until each store holds more than it does now."""
    before = {store: saved(store) for store in stores}

    def grown():
        assert all(process.running for process in processes), [process.output for process in processes]
        return all(saved(store) > count for store, count in before.items())

    until(grown, lambda: [process.output for process in processes])


class Disk:
    """A small disk of its own where mounting is allowed. Elsewhere a limit on file size makes the writes fail."""

    def __init__(self, folder):
        self.folder = folder
        self._limited = []  # the processes whose file size is limited
        folder.mkdir()
        self._mounted = False
        with suppress(OSError):
            command = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
            self._mounted = subprocess.run(command, capture_output=True, check=False).returncode == 0

    def fill(self, writers, noticed):
        """Keep the disk full for the processes ``writers``, until ``noticed()`` is true."""

        def full():
            if self._mounted:
                with pytest.raises(OSError) as refusal, (self.folder / "ballast").open("ab", buffering=0) as ballast:
                    while True:
                        ballast.write(bytes(2**16))
                assert refusal.value.errno == errno.ENOSPC
            return noticed()

        if not self._mounted:
            self._limited = writers
            self._limit(16)
        until(full, lambda: [writer.output for writer in writers])

    def _limit(self, size):
        for writer in self._limited:
            if writer.running:
                resource.prlimit(writer.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def free(self):
        (self.folder / "ballast").unlink(missing_ok=True)
        self._limit(resource.RLIM_INFINITY)

    def close(self):
        if self._mounted:
            subprocess.run(["umount", "--lazy", self.folder], check=True)


@pytest.fixture
def disk(tmp_path):
    disk = Disk(tmp_path / "disk")
    yield disk
    disk.close()
