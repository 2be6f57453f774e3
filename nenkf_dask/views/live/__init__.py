"""The live page inside the Dask dashboard.

A *driver* is the process that runs a job and writes its store.

A driver tells the scheduler its progress (``publisher``), the scheduler keeps it (``board``), and each browser gets a
Bokeh document of it (``page``). Figures are computed only when a browser asks for them (``snapshot``), so a run that
nobody watches loads neither xarray nor the figures' code.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakKeyDictionary

from distributed import Client

from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.views.live import dask_internals
from nenkf_dask.views.live.publisher import Publisher

_links: WeakKeyDictionary[Client, str | None] = WeakKeyDictionary()


def install_page(client: Client) -> str | None:
    """Add the page to the client's scheduler, unless it is there. Returns its link, or warns once and returns None."""
    if client not in _links:
        try:
            _links[client] = dask_internals.install(client)
        except Exception as error:
            _links[client] = None
            logging.getLogger(__name__).warning("The run goes on without its live page. %s", error)
    return _links[client]


@contextmanager
def publishing(client: Client, name: str, store: Path) -> Iterator[Callable[[Progress], None]]:
    """Yield a function that shows a job's progress on the page, and never waits or raises.

    The page knows a job by its store, so a later job on the same store takes the earlier one's row.
    """
    if install_page(client) is None:
        yield lambda _: None
        return
    publisher = Publisher(client, name, store)
    try:
        yield publisher.publish
    finally:
        publisher.flush()
