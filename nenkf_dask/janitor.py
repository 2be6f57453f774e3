"""Clear up after this process however it ends: end its programs and its queued jobs, and remove its private folders.

A process that is killed can do none of that. So a small second process waits on a pipe, which closes when this one
ends. That process runs this file as a script.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil


@dataclass(frozen=True)
class _Janitor:
    process: "subprocess.Popen[bytes]"
    scratch: Path


_lock = threading.Lock()
_janitors: dict[int, _Janitor] = {}  # by process id, since a forked worker needs its own


def _janitor() -> _Janitor:
    with _lock:
        if os.getpid() not in _janitors:
            scratch = Path(tempfile.mkdtemp(prefix="nenkf-")).resolve()
            with _blocking_signals():
                process = subprocess.Popen(
                    [sys.executable, "-P", __file__, scratch],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # A SIGKILL to our process group must not reach it.
                )
            _janitors[os.getpid()] = _Janitor(process, scratch)
        return _janitors[os.getpid()]


@contextmanager
def _blocking_signals() -> Iterator[None]:
    """Let a process that starts meanwhile outlast the signals with which a batch system ends all of a job."""
    if sys.platform == "win32":
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _leave_to_parent() -> None:
    """Close a forked process's copy of the pipe, which would hide the end of its parent from the janitor."""
    global _lock
    _lock = threading.Lock()  # Another thread of the parent may have held it.
    for janitor in _janitors.values():
        assert janitor.process.stdin
        janitor.process.stdin.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_parent)


def new_scratch_folder() -> Path:
    """Make an empty private folder among the temporary files, which lasts no longer than this process."""
    root = _janitor().scratch
    root.mkdir(mode=0o700, exist_ok=True)  # A long-lived worker's may have been swept away.
    return Path(tempfile.mkdtemp(dir=root))


def at_death(duty: Callable[[Any], None], argument: Any) -> None:
    """Have ``duty(argument)`` called when this process ends. A duty is one of the functions below."""
    _tell("+", duty, argument)


def forget(duty: Callable[[Any], None], argument: Any) -> None:
    """Take back :func:`at_death`."""
    _tell("-", duty, argument)


@contextmanager
def afterwards(duty: Callable[[Any], None], argument: Any) -> Iterator[None]:
    """Have ``duty(argument)`` called after the ``with`` block, even if this process dies within it."""
    at_death(duty, argument)
    try:
        yield
    finally:
        duty(argument)
        forget(duty, argument)


def _tell(sign: str, duty: Callable[[Any], None], argument: Any) -> None:
    pipe = _janitor().process.stdin
    assert pipe
    with suppress(BrokenPipeError):
        pipe.write(f"{sign}{json.dumps([duty.__name__, argument])}\n".encode())


def end_process(pid: int) -> None:
    """End one process."""
    with suppress(psutil.Error):
        psutil.Process(pid).kill()


def end_session(leader: int) -> None:
    """End a program that was started in a session of its own, and all that it has started.

    Its process group would not do, since GNU timeout and Open MPI give their children other groups.
    """

    def family(pid: int) -> list[psutil.Process]:
        session = pid if sys.platform == "win32" else os.getsid(pid)
        if session != leader:
            return []
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]

    _end_processes(family)


def end_marked(variable: list[str]) -> None:
    """End the other processes that were started with this name and value in their environment."""
    name, value = variable

    def marked(pid: int) -> list[psutil.Process]:
        process = psutil.Process(pid)
        return [process] if pid != os.getpid() and process.environ().get(name) == value else []

    _end_processes(marked)


def _end_processes(find: Callable[[int], list[psutil.Process]]) -> None:
    """Kill what ``find`` returns for the id of any process. It looks again, since one may start another meanwhile."""
    killed: set[psutil.Process] = set()
    while True:
        found = set()
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                found.update(find(pid))
        if found <= killed:
            return
        for process in found - killed:
            with suppress(psutil.Error):
                process.kill()
        killed |= found


def run_command(command: list[str]) -> None:
    """Run a command, such as one that cancels a queued job."""
    with suppress(OSError):
        subprocess.run(command, check=False)


def remove_folder(folder: str | Path) -> None:
    """Remove a folder, even if a program has made some of the folders in it read-only."""
    for parent, names, _ in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with suppress(OSError):
                if not path.is_symlink():
                    path.chmod(0o700)
    shutil.rmtree(folder, ignore_errors=True)


def _wait_and_clear_up(scratch: str) -> None:
    """Each line adds a duty or takes one away. It has a sign, and then a function's name and its argument in JSON."""
    duties = set()
    for line in sys.stdin:
        if line.startswith("+"):
            duties.add(line[1:])
        else:
            duties.discard(line[1:])
    for name, argument in map(json.loads, sorted(duties)):  # In this order, a command that hangs delays no other duty.
        globals()[name](argument)
    remove_folder(scratch)


if __name__ == "__main__":
    _wait_and_clear_up(sys.argv[1])
