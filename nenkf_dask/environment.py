"""The user's own environment variables, as opposed to those that we, Dask or an MPI launcher have set for a worker."""

import json
import os
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
OWNER = "NENKF_OWNER"  # It marks the processes that a model in Python has started.

_ONE_THREAD = dict.fromkeys((*THREAD_VARIABLES, "NUMBA_NUM_THREADS"), "1")
_SET_BY_DASK = {"PYTHONHASHSEED": "6640", "MALLOC_TRIM_THRESHOLD_": "65536"}
_CHANGED_FOR_WORKERS = (*_ONE_THREAD, *_SET_BY_DASK, "PYTHONSAFEPATH", "KMP_DUPLICATE_LIB_OK", "__DASK_PARENT_PID")

# This variable holds the user's values of those above, in JSON. Every worker inherits it, however it is started.
_USERS_VALUES = "NENKF_USERS_VALUES"

# The beginnings of the names that concern only the cluster, and of those that a launcher gives to an MPI rank.
_OF_THE_CLUSTER = (_USERS_VALUES, OWNER, "DASK_DISTRIBUTED__COMM__", "DASK_INTERNAL_", "__DASK_")
_OF_A_RANK = ("PMI_", "PMIX_", "OMPI_", "HYDI_", "MPI_LOCAL")
_SIGNS_OF_A_RANK = ("PMI_RANK", "PMI_ID", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def remember_users_values() -> None:
    """Note the variables that are about to be changed, unless this process or its parent has done so."""
    values = {name: os.environ.get(name) for name in _CHANGED_FOR_WORKERS}
    os.environ.setdefault(_USERS_VALUES, json.dumps(values))


@contextmanager
def restoring_users_values() -> Iterator[None]:
    """Undo on leaving what the start of workers has done to this process's environment."""
    remember_users_values()
    values = json.loads(os.environ[_USERS_VALUES])
    try:
        yield
    finally:
        _assign(os.environ, values | {_USERS_VALUES: None})


def thread_variables(threads: int | None) -> dict[str, str]:
    """Return the variables that give a new process so many threads, or none if that is not stated."""
    return dict.fromkeys(_ONE_THREAD, str(threads)) if threads else {}


def programs_environment() -> dict[str, str]:
    """Return the environment that the user gave this process, for a program that it starts.

    A thread variable that the user has not set is 1, since the other cores have workers of their own.
    """
    is_rank = any(name in os.environ for name in _SIGNS_OF_A_RANK)
    left_out = _OF_THE_CLUSTER + _OF_A_RANK if is_rank else _OF_THE_CLUSTER
    variables = dict(os.environ)
    _assign(variables, json.loads(os.environ.get(_USERS_VALUES, "{}")))
    variables = {name: value for name, value in variables.items() if not name.startswith(left_out)}
    # On a cluster that we did not start, Dask has set its variables before we could note the user's.
    return _ONE_THREAD | {name: value for name, value in variables.items() if _SET_BY_DASK.get(name) != value}


def _assign(variables: MutableMapping[str, str], values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            variables.pop(name, None)
        else:
            variables[name] = value
