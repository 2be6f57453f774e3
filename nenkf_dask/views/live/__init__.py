"""The live page inside the Dask dashboard.

A *driver* is the process that runs a job and writes its store.

A driver tells the scheduler its progress (``publisher``), and the scheduler keeps it (``board``). A service is asked
for its jobs instead (``jobs``). The page is a script (``html/live.js``) that polls a few addresses (``routes``).
Figures are computed only when a browser asks for them (``shelf``), so a run that nobody watches loads neither xarray
nor the figures' code.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakKeyDictionary

from distributed import Client

from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.views.live import dask_internals
from nenkf_dask.views.live.jobs import JobService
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


def dashboard_link(client: Client) -> str:
    """Return the link to Dask's own dashboard, with the address and the prefix that the page has."""
    page = install_page(client)
    return f"{page.removesuffix(dask_internals.PAGE)}status" if page else client.dashboard_link


def show_service(client: Client, service: JobService) -> str | None:
    """Have the page list a service's jobs. Returns the link with the token, or None if there is no page."""
    page = install_page(client)
    if page is None:
        return None
    site = dask_internals.site_of(client)
    site.service = service
    return f"{page}#token={site.access.token}"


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
