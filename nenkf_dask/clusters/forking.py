"""A head start for the workers of ``nenkf run`` and ``nenkf worker``.

Importing Dask and starting numba takes each process some seconds. Here one process, the template, does that while the
command does its own imports, and the workers are then forked from it. The template is Python's fork server, of which a
program has only one. So only the command line uses it, and a user's script keeps the fork server for itself.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import forkserver, resource_tracker

import psutil

from nenkf_dask.environment import restoring_users_values, thread_variables

# What Dask needs to be told in order to fork its workers. It is empty until the template has been started.
dask_settings: dict[str, str] = {}


def start_template(module: str) -> None:
    """Start the template, which imports ``module``. If that fails, each worker starts as a new process instead."""
    if sys.platform != "linux":
        return
    with suppress(OSError):  # One cause is that the path of the fork server's socket is too long.
        _start_resource_tracker()  # This comes first, because starting it would unblock SIGINT.
        with restoring_users_values(), _blocking(signal.SIGINT):
            _set_template_variables()
            forkserver.set_forkserver_preload([module])
            forkserver.ensure_running()
        dask_settings["distributed.worker.multiprocessing-method"] = "forkserver"


def end_template() -> None:
    """End the template. By itself it ends with this process, but only once it is ready, which may take a minute."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if "multiprocessing.forkserver" in " ".join(child.cmdline()):
                child.kill()


@contextmanager
def _blocking(blocked: signal.Signals) -> Iterator[None]:
    """Keep a signal from a process that starts meanwhile."""
    original_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {blocked})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, original_mask)


def _start_resource_tracker() -> None:
    """Start Python's tracker of semaphores so that it outlasts a SIGHUP. A second one would print tracebacks."""
    with _blocking(signal.SIGHUP):
        resource_tracker.ensure_running()


def _set_template_variables() -> None:
    """Make a process that starts from now on use one thread, and import nothing from the working folder."""
    os.environ.update(thread_variables(1))
    # Any value turns this on. By this value the template knows that the variable is ours, and removes it again.
    os.environ.setdefault("PYTHONSAFEPATH", __name__)
