"""Name a process in a file, and tell later whether it is still alive."""

import socket
from typing import Any

import psutil

_CLOCK_SLACK_SECONDS = 2.0  # A start time is reckoned from the boot, and moves when the clock is set.


def this_process() -> dict[str, Any]:
    """A number alone would not do, since it goes to another process sooner or later."""
    process = psutil.Process()
    return {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}


def is_alive(named: dict[str, Any]) -> bool:
    """Say whether a process that :func:`this_process` has named on this machine is still running."""
    try:
        process = psutil.Process(named["pid"])
        is_same = abs(process.create_time() - named["started"]) < _CLOCK_SLACK_SECONDS
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, KeyError, TypeError, ValueError):
        return False
