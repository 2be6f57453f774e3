"""Clear up after this process however it ends: end its programs and its queued jobs, and remove its scratch folder.

A process that is killed can do none of that. So a small second process waits on a pipe, which closes when this one
ends.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_lock = threading.Lock()
_janitors: dict[int, tuple["subprocess.Popen[bytes]", Path]] = {}  # by process id, since a forked worker needs its own


def _janitor() -> tuple["subprocess.Popen[bytes]", Path]:
    with _lock:
        if os.getpid() not in _janitors:
            folder = tempfile.mkdtemp(prefix="nenkf-")
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, folder],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C must not reach it.
            )
            _janitors[os.getpid()] = (process, Path(folder))
        return _janitors[os.getpid()]


def new_scratch_folder() -> Path:
    """An empty private folder among the temporary files, which lasts no longer than this process."""
    _, root = _janitor()
    root.mkdir(mode=0o700, exist_ok=True)  # A long-lived worker's may have been swept away.
    return Path(tempfile.mkdtemp(dir=root))


def end_process_group(leader: int) -> None:
    """End a program that was started in a session of its own, and all that it has started."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


@contextmanager
def watching_over(leader: int) -> Iterator[None]:
    """Have a program's process group ended, should this process die within the ``with`` block."""
    _tell("+", leader)
    try:
        yield
    finally:
        _tell("-", leader)


def run_at_death(command: list[str]) -> None:
    """Have a command run when this process ends."""
    _tell("+", command)


def forget(command: list[str]) -> None:
    """Take back :func:`run_at_death`."""
    _tell("-", command)


def _tell(sign: str, duty: int | list[str]) -> None:
    process, _ = _janitor()
    assert process.stdin
    with suppress(BrokenPipeError):
        process.stdin.write(f"{sign}{json.dumps(duty)}\n".encode())


def _wait_and_clear_up(folder: str) -> None:
    """Each line adds a duty or takes one away. A duty is a process group to end, or a command to run, in JSON."""
    duties = set()
    for line in sys.stdin:
        if line.startswith("+"):
            duties.add(line[1:])
        else:
            duties.discard(line[1:])
    for duty in map(json.loads, duties):
        if isinstance(duty, int):
            end_process_group(duty)
        else:
            with suppress(OSError):
                subprocess.run(duty, check=False)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _wait_and_clear_up(sys.argv[1])
