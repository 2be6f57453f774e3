"""A cluster on this machine: the scheduler in this process, and a process for each worker."""

import asyncio
import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import spawn
from typing import Any

import dask
from distributed import Client, LocalCluster, Security, Status

from nenkf_dask.clusters import forking, network, tls
from nenkf_dask.clusters.logs import quiet_logs
from nenkf_dask.clusters.options import LOOPBACK, ClusterOptions, core_count, scheduler_settings
from nenkf_dask.environment import restoring_users_values
from nenkf_dask.errors import RunError

# The scheduler shares its cores with the workers, and Dask's monitoring of itself would take a few percent of them.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,  # The profiler sees nothing inside a compiled kernel anyway.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}

# Dask has a worker hand freed memory back to the system at once. An outer update would then fetch its arrays anew.
_KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}

# Each worker runs this line first. Workers are ended abruptly, which would lose what a model has printed into a buffer.
_PRINT_AT_ONCE = "import sys; sys.stdout and sys.stdout.reconfigure(line_buffering=True)"

WORKER_OPTIONS: dict[str, Any] = {
    # With a limit, Dask would pause a worker at its share of the memory, even if the others use little.
    "memory_limit": 0,
    "preload": [_PRINT_AT_ONCE],
    "silence_logs": logging.CRITICAL,
}


@contextmanager
def starting_workers() -> Iterator[None]:
    """Give this package's settings to the workers that start meanwhile. They also need ``WORKER_OPTIONS``."""
    with (
        quiet_logs(),
        dask.config.set(_LESS_MONITORING | _KEEP_FREED_MEMORY | forking.dask_settings),
        _detached_workers(),
        restoring_users_values(),  # Dask sets a worker's variables in this process too.
    ):
        yield


@contextmanager
def embedded_client(options: ClusterOptions) -> Iterator[Client]:
    host = options.host or LOOPBACK
    security = tls.security_of(options)
    network.require_port(host, 0, "--host")
    network.require_port(host, options.port, "--port")
    dashboard = network.dashboard_address(options)
    with starting_workers(), dask.config.set(scheduler_settings(options)), ExitStack() as stack:
        cluster = stack.enter_context(_start_cluster(options, host, dashboard, security))
        stack.callback(cluster.sync, _end_workers, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _start_cluster(options: ClusterOptions, host: str, dashboard: str, security: Security) -> LocalCluster:
    try:
        return LocalCluster(
            n_workers=0 if options.workers == 0 else core_count(options.workers),
            threads_per_worker=1,
            host=host,
            scheduler_port=options.port,
            dashboard_address=dashboard,
            security=security,
            # The driver retries lost tasks itself, and finds a crashing model sooner than Dask would.
            scheduler_kwargs={"allowed_failures": 1, "http_prefix": network.dashboard_prefix(options)},
            **WORKER_OPTIONS,
        )
    except (OSError, RuntimeError) as error:
        raise RunError(f"The workers could not be started: {error.__cause__ or error}") from error


@contextmanager
def _detached_workers() -> Iterator[None]:
    """Make the workers that start meanwhile neither run the user's script again nor receive the terminal's Ctrl-C.

    Models are pickled by value, so a worker needs nothing from ``__main__``, and a script needs no
    ``if __name__ == "__main__"``. Dask starts each process from a thread of its own. A signal that is blocked in that
    thread is blocked in the new process from its very start.
    """
    original = spawn.get_preparation_data

    def get_preparation_data(name: str) -> dict[str, Any]:
        data = original(name)
        if not name.startswith("Dask Worker"):
            return data
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        return {key: value for key, value in data.items() if not key.startswith("init_main")}

    spawn.get_preparation_data = get_preparation_data
    try:
        yield
    finally:
        spawn.get_preparation_data = original


async def _end_workers(cluster: LocalCluster) -> None:
    """End the workers with a signal.

    They hold nothing that needs saving, and an orderly exit would wait for their tasks and then for numba's teardown.
    """
    for nanny in cluster.workers.values():  # A nanny is the object with which Dask supervises a worker's process.
        if nanny.status != Status.running:
            continue
        pid = nanny.pid
        if pid:
            nanny.close_gracefully()  # This keeps it from starting another worker.
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
    await asyncio.gather(*(nanny.close() for nanny in cluster.workers.values()))
