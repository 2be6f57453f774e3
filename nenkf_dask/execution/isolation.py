"""Run a user's model in a process apart from its worker, once it is suspected of crashing.

When a worker dies, Dask blames every task that was queued on it. A process apart tells exactly which one crashed, and
spares the worker. Each worker thread keeps its process, so that only a crash costs a new start.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle

_local = threading.local()


class CrashError(Exception):
    """The process ended while it ran the task. The message is the run's reason."""


def run_apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, or CrashError."""
    request = cloudpickle.dumps((function, arguments))
    for _ in range(2):
        process = getattr(_local, "process", None)
        if process is None or process.poll() is not None:
            command = [sys.executable, "-P", "-m", __name__]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            process = _local.process = subprocess.Popen(command, stdin=-1, stdout=-1, env=environment)
        assert process.stdin and process.stdout
        try:
            process.stdin.write(request)
            process.stdin.flush()
            result, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            process.communicate()
            code = process.returncode
            if -code in (signal.SIGTERM, signal.SIGINT, 9):
                continue  # ended from outside, as at walltime, unless it happens again
            break
        if error is not None:
            raise error
        return result
    how = f"exit status {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"
    raise CrashError(f"The model ended its process with {how}.")


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(0)


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the model prints is no answer
    threading.Thread(target=_leave_with, args=(os.getppid(),), daemon=True).start()
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer: tuple[Any, Exception | None] = function(*arguments), None
            except Exception as error:
                answer = None, error
            answers.write(cloudpickle.dumps(answer))
            answers.flush()


if __name__ == "__main__":
    _serve()
