"""Get a client of the cluster that the options describe."""

from contextlib import AbstractContextManager

from distributed import Client

from nenkf_dask.clusters.embedded import embedded_client
from nenkf_dask.clusters.jobqueue import queue_client
from nenkf_dask.clusters.joining import joined_client
from nenkf_dask.clusters.options import ClusterOptions


def connect(options: ClusterOptions) -> AbstractContextManager[Client]:
    """A client that lasts for the ``with`` block. A cluster that was started for it ends with the block too."""
    if options.joins:
        return joined_client(options)
    return queue_client(options) if options.cluster else embedded_client(options)
