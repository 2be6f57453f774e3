"""Run a user's code in a separate process, where it cannot end ours.

Compiled code can end its process with a segmentation fault or with Fortran's STOP, and no exception says so. Before a
run, the trial step therefore takes place in a separate process. During a run, a worker turns to one as soon as the
model is suspected of crashing: when a worker dies, Dask blames every task that was queued on it, whereas a separate
process tells exactly which task crashed. Each thread keeps its process, so that only a crash costs a new start.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import wraps
from multiprocessing.connection import wait
from typing import Any, TypeVar

import cloudpickle

from nenkf_dask import children
from nenkf_dask.environment import thread_variables

Result = TypeVar("Result")

_SIGKILL = 9  # Windows has no name for it
_SIGALRM = 14
_POLL_SECONDS = 0.1
_this_thread = threading.local()
_is_serving = False  # This process is a separate one.

# The process gets our sys.path as its arguments. As PYTHONPATH, it would reach the programs that a model starts.
# Until it serves, Ctrl-C ends it without a traceback.
_START = f"""
import signal, sys
usual = signal.signal(signal.SIGINT, signal.SIG_DFL)
sys.path[:] = sys.argv[1:]
del sys.argv[1:]
from {__name__} import _serve
signal.signal(signal.SIGINT, usual)
_serve()
"""


class CrashError(Exception):
    """The separate process ended while it ran a function."""

    def __init__(self, exit_code: int) -> None:
        super().__init__(exit_code)
        self.exit_code = exit_code

    @property
    def is_timeout(self) -> bool:
        return -self.exit_code == _SIGALRM

    def __str__(self) -> str:
        if self.is_timeout:
            return "The model timed out, and was ended. If it needs longer, raise resources.timeout."
        if self.exit_code >= 0:
            return f"Your code ended its process with exit status {self.exit_code}."
        return f"Your code ended its process with signal {-self.exit_code} ({signal.strsignal(-self.exit_code)})."


def _process(threads: int | None) -> subprocess.Popen[bytes]:
    """Return this thread's separate process, which is started if there is none with these ``threads``."""
    if getattr(_this_thread, "threads", None) != threads:
        end_process()
    process = getattr(_this_thread, "process", None)
    if process is None or process.poll() is not None:
        command = [sys.executable, "-P", "-c", _START, *map(os.path.abspath, sys.path)]
        environment = os.environ | thread_variables(threads)
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        _this_thread.process = process
        _this_thread.threads = threads
    return process


def run_isolated(function: Callable[..., Result], *arguments: Any, threads: int | None = None) -> Result:
    """Return ``function(*arguments)`` from a separate process that may use ``threads``, or raise CrashError."""
    request = cloudpickle.dumps((function, arguments))
    for _ in range(2):
        process = _process(threads)
        assert process.stdin and process.stdout
        try:
            process.stdin.write(request)
            process.stdin.flush()
            _wait_for_answer(process)
            result, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            process.communicate()
            if -process.returncode in (signal.SIGTERM, signal.SIGINT, _SIGKILL):
                continue  # It was ended from outside, as at the walltime, so it gets a second chance.
            break
        if error is not None:
            raise error
        return result
    raise CrashError(process.returncode)


def _wait_for_answer(process: subprocess.Popen[bytes]) -> None:
    """Wait until the process writes or ends. If this thread's task is cancelled first, the process is ended."""
    assert process.stdout
    while sys.platform != "win32" and not wait([process.stdout.fileno()], _POLL_SECONDS):
        try:
            children.stop_if_cancelled()
        except CancelledError:
            end_process()
            raise


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """In a separate process, end it if the ``with`` block takes longer. A limit that is already running wins.

    The system does that, so it works even while the GIL is held. Windows has no such timer.
    """
    if not (seconds and _is_serving) or sys.platform == "win32" or signal.getitimer(signal.ITIMER_REAL)[0]:
        yield
        return
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def within_time(seconds: float, function: Callable[..., Result]) -> Callable[..., Result]:
    """Return the function with a :func:`time_limit` for each call."""

    @wraps(function)
    def limited(*arguments: Any, **keywords: Any) -> Result:
        with time_limit(seconds):
            return function(*arguments, **keywords)

    return limited


@contextmanager
def temporary_process() -> Iterator[None]:
    """End this thread's separate process on leaving. The next one then sees the folder and files of its own time."""
    try:
        yield
    finally:
        end_process()


def end_process() -> None:
    """End this thread's separate process, if it has one."""
    process = vars(_this_thread).pop("process", None)
    if process is not None and process.poll() is None:
        process.kill()
        process.communicate()


def _serve() -> None:
    """Answer each request on standard input with a result and an exception, one of which is None."""
    global _is_serving
    _is_serving = True
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # As on a worker, the model and its children have nothing to read.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the model prints goes to standard error, apart from the answers.
    faulthandler.enable(all_threads=False)  # A segmentation fault then names the user's line.
    if sys.platform != "win32":
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        faulthandler.register(signal.SIGALRM, all_threads=False, chain=True)  # So does a timeout.
    sys.breakpointhook = lambda *_, **__: None  # A debugger could not be answered here.
    children.exit_with_parent()
    children.own_children()
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            function, arguments = pickle.load(requests)
            try:
                answer: tuple[Any, Exception | None] = (function(*arguments), None)
            except Exception as error:
                answer = (None, error)
            sys.stdout.flush()
            answers.write(cloudpickle.dumps(answer))
            answers.flush()
