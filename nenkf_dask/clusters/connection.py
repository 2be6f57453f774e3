"""Get a client of the cluster that the options describe."""

from contextlib import AbstractContextManager

from distributed import Client

from nenkf_dask.clusters.embedded import embedded_client
from nenkf_dask.clusters.jobqueue import queue_client
from nenkf_dask.clusters.joining import joined_client
from nenkf_dask.clusters.options import ClusterOptions


def connect(options: ClusterOptions) -> AbstractContextManager[Client]:
    """Yield a client. A cluster that was started for it ends with the ``with`` block."""
    if options.joins:
        return joined_client(options)
    return queue_client(options) if options.cluster else embedded_client(options)
