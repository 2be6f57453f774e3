"""Let a user's code start processes in a worker as it would in a script, and end those that outlast their purpose."""

import multiprocessing
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar

from nenkf_dask import janitor
from nenkf_dask.environment import OWNER

# The wrapper of a task sets this to a function that says whether the task has been cancelled.
cancellation: ContextVar[Callable[[], bool]] = ContextVar("cancellation", default=lambda: False)

_POLL_SECONDS = 0.2
_marks: dict[int, str] = {}  # by process id, since a forked process must not take its parent's for its own


def stop_if_cancelled() -> None:
    """Raise CancelledError if nobody waits for this thread's task any more."""
    if cancellation.get()():
        raise CancelledError


def own_children() -> None:
    """Declare that what this process starts from now on is to end with it.

    A process that runs another program is known by a variable in its environment. A forked one watches its parent.
    """
    _marks[os.getpid()] = uuid.uuid4().hex
    os.environ[OWNER] = _marks[os.getpid()]
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=exit_with_parent)


def expect_children() -> None:
    """Prepare for a user's code, if :func:`own_children` has been called. Runs without any are spared a janitor."""
    mark = _marks.get(os.getpid())
    if mark is None:
        return
    janitor.at_death(janitor.end_marked, [OWNER, mark])
    # Dask makes its workers daemonic, which forbids them children, and passes its own way of starting processes on.
    multiprocessing.current_process().daemon = False
    multiprocessing.set_start_method(None, force=True)
    _marks.pop(os.getpid(), None)  # This comes last, so that another thread never finds the work half done.


def exit_with_parent() -> None:
    """Have this process end soon after its parent has."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
