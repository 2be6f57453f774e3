"""All that the page needs of Dask's private names. They may change in any release, so callers expect failures."""

import asyncio
import ipaddress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from distributed import Client

from nenkf_dask import __version__
from nenkf_dask.views.live.access import PageAccess
from nenkf_dask.views.live.routes import application_of
from nenkf_dask.views.live.site import PageSite

PAGE = "nenkf"

_HANDLER = "nenkf_page_update"
_EXTENSION = "nenkf-page"
_ANSWER_SECONDS = 10.0


class PageError(RuntimeError):
    """The scheduler cannot show the page."""


def _workers(scheduler: Any) -> list[dict[str, Any]]:
    workers = scheduler.workers.values()
    return [{"address": worker.address, "host": worker.host, "tasks": len(worker.processing)} for worker in workers]


def _mount(scheduler: Any, dashboard: Any) -> None:
    """Add the page and its link to Dask's own dashboard, and let the scheduler take the drivers' reports."""
    # Each of Dask's pages is a partial function that holds the same dictionary of template variables. The template
    # makes the navigation bar from that dictionary.
    variables = dashboard.applications["/status"].application.handlers[0]._func.args[1]
    site = PageSite(PageAccess(scheduler.http_server.port), variables["pages"], partial(_workers, scheduler))
    scheduler.http_application.add_application(application_of(site, f"{dashboard.prefix}/{PAGE}"))
    variables["pages"].insert(1, PAGE)
    scheduler.handlers[_HANDLER] = site.board.update
    scheduler.extensions[_EXTENSION] = site


def _attach(version: str, dask_scheduler: Any) -> dict[str, str]:
    """Add the page. This runs on the scheduler, and returns the dashboard's ``host`` and ``prefix``, or a ``problem``.

    A problem is returned and not raised, because Dask would log an exception in full.
    """
    if version != __version__:
        return {"problem": f"The scheduler has nenkf-dask {__version__}, and this is {version}."}
    try:
        applications = dask_scheduler.http_application.applications
        dashboard = next((each for each in applications if "/status" in getattr(each, "app_paths", ())), None)
        if dashboard is None:
            return {"problem": "The scheduler has no dashboard."}
        if _HANDLER not in dask_scheduler.handlers:
            _mount(dask_scheduler, dashboard)
        return {"host": dask_scheduler.http_server.address, "prefix": dashboard.prefix}
    except Exception as error:
        return {"problem": f"This release of Dask cannot take it ({error!r})."}


def _call(client: Client, function: Any, *arguments: Any, **options: Any) -> Any:
    """Await a call on the client's event loop, from another thread."""

    async def call() -> Any:
        return await asyncio.wait_for(function(*arguments, **options), _ANSWER_SECONDS)

    loop = client.loop.asyncio_loop  # type: ignore[union-attr]
    return asyncio.run_coroutine_threadsafe(call(), loop).result(_ANSWER_SECONDS + 1)


def install(client: Client) -> str:
    """Add the page to a scheduler's dashboard, if it is not there yet, and return its link."""
    try:
        answer = _call(client, client.run_on_scheduler, _attach, __version__)
    except (ImportError, AttributeError) as error:
        raise PageError(f"Install nenkf-dask {__version__} where the scheduler runs ({error}).") from error
    except TimeoutError as error:
        raise PageError("The scheduler did not answer.") from error
    if "problem" in answer:
        raise PageError(answer["problem"])
    base = _dashboard_link(client, answer.get("host", "0.0.0.0")).removesuffix("/status").rstrip("/")
    prefix = answer["prefix"]
    # Dask's link may or may not end with the prefix.
    return f"{base.removesuffix(prefix)}{prefix}/{PAGE}"


def _dashboard_link(client: Client, host: str) -> str:
    """Dask's link names the scheduler's host, even if the dashboard listens on another ``host``. Correct that.

    A link that names some third host comes from the user's configuration, and stays.
    """
    link = urlsplit(client.dashboard_link)
    scheduler = urlsplit(client.scheduler.address)  # type: ignore[union-attr]
    listener = ipaddress.ip_address(host)
    if listener.is_unspecified or link.hostname != scheduler.hostname or link.port is None:
        return client.dashboard_link
    return link._replace(netloc=f"[{host}]:{link.port}" if listener.version == 6 else f"{host}:{link.port}").geturl()


def site_of(client: Client) -> PageSite:
    """Return what the page's requests share, for a scheduler that is in this process and has the page."""
    return client.cluster.scheduler.extensions[_EXTENSION]  # type: ignore[union-attr]


def update(client: Client, **message: Any) -> dict[str, bool]:
    """Call :meth:`Board.update` on the scheduler. The message is plain data, and is not pickled."""
    return _call(client, getattr(client.scheduler, _HANDLER), **message)
