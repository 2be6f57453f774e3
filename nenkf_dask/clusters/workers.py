"""The wrapper around every task, which makes any worker fit to run it, however that worker was started.

The worker must have the driver's version of this package, and each of its threads must use only one core.
A model may start processes, and a program ends when its task is cancelled.
"""

import multiprocessing
import os
import random
import sys
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

from distributed import get_worker

from nenkf_dask import __version__, children, lending
from nenkf_dask.clusters.attendant import Terms, attendant_of
from nenkf_dask.clusters.versions import version_error
from nenkf_dask.environment import THREAD_VARIABLES, remember_users_values

_RAISED_ON = "nenkf_worker"  # an attribute of an error


def run_task(version: str, terms: Terms, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` on one core, if this worker has the driver's ``version``.

    This is done for each task rather than once for a cluster, so that it also covers a worker that has just joined.
    """
    if version != __version__:
        raise version_error("A worker", __version__, version)
    _prepare_process()
    worker = get_worker()
    key = str(worker.get_current_task())
    attendant = attendant_of(worker)
    children.cancellation.set(partial(attendant.is_cancelled, key))
    if _numba_has_started_threads():
        sys.modules["numba"].set_num_threads(1)  # This applies to the calling thread alone.
    with attendant.attending(key, terms) as desk:
        lending.desk.set(desk if terms.lends_members else None)
        try:
            return function(*arguments)
        except Exception as error:
            vars(error).setdefault(_RAISED_ON, worker.contact_address)
            raise


def worker_of(error: BaseException) -> str | None:
    """Return the address of the worker on which a task has raised this error, if one has."""
    return vars(error).get(_RAISED_ON)


@cache
def _prepare_process() -> None:
    from threadpoolctl import threadpool_limits

    remember_users_values()
    # Environment variables limit the libraries that are yet to be loaded, and threadpoolctl limits the others.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    if not _numba_has_started_threads():  # Once it has, numba refuses a change of its variable.
        os.environ["NUMBA_NUM_THREADS"] = "1"
    threadpool_limits(1)
    _give_dask_its_own_generator()
    if multiprocessing.parent_process():  # Otherwise the worker may be a thread of the user's own script.
        children.own_children()


def _give_dask_its_own_generator() -> None:
    """Keep Dask from drawing from the module ``random``, as it does to size each heartbeat.

    A draw in the middle of a model's call would change the model's own draws, or pass for one and repeat the call.
    """
    own = random.Random()
    stand_in = SimpleNamespace(**{name: getattr(own, name, getattr(random, name)) for name in random.__all__})
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] in ("dask", "distributed"):
            for key, value in vars(module).copy().items():
                if value is random:
                    setattr(module, key, stand_in)
                elif key in random.__all__ and value is getattr(random, key):
                    setattr(module, key, getattr(stand_in, key))


def _numba_has_started_threads() -> bool:
    return getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
