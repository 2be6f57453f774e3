"""Start a cluster, or join one."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from distributed import Client, LocalCluster

from nenkf_dask.errors import InputError


@dataclass(frozen=True)
class ClusterOptions:
    """Where to run, as the command line says it."""

    workers: int | None = None
    scheduler: str | None = None


@contextmanager
def connect(options: ClusterOptions) -> Iterator[Client]:
    """A client, and the cluster behind it if it is ours, for the duration."""
    if options.scheduler:
        try:
            client = Client(options.scheduler, timeout=5, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No scheduler answers at {options.scheduler}. Check the address.") from error
        with client:
            yield client
        return
    with (
        LocalCluster(
            n_workers=options.workers or len(os.sched_getaffinity(0)),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
