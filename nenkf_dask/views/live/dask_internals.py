"""All that the page needs of Dask's private names. They may change in any release, so callers expect failures."""

import asyncio
from functools import partial
from typing import Any

from distributed import Client, Scheduler

from nenkf_dask import __version__
from nenkf_dask.views.live.board import Board

PAGE = "nenkf"

_HANDLER = "nenkf_page_update"
_ANSWER_SECONDS = 10.0


class PageError(RuntimeError):
    """The scheduler cannot show the page."""


def _make_document(board: Board, _scheduler: Scheduler, template_variables: dict[str, Any], document: Any) -> None:
    from distributed.dashboard.components.scheduler import env

    from nenkf_dask.views.live.page import Page

    document.template = env.get_template("simple.html")
    document.template_variables.update(template_variables)
    Page(board, document)


def _mount(scheduler: Any, dashboard: Any) -> None:
    """Add the page and its link to Dask's own dashboard, and let the scheduler take the drivers' reports."""
    from distributed.dashboard.core import BokehApplication

    # Each of Dask's pages is a partial function that holds the same dictionary of template variables. The template
    # makes the navigation bar from that dictionary.
    variables = dashboard.applications["/status"].application.handlers[0]._func.args[1]
    board = Board()
    application = BokehApplication({f"/{PAGE}": partial(_make_document, board)}, scheduler, dashboard.prefix, variables)
    scheduler.http_application.add_application(application)
    application.initialize(scheduler.loop)
    application.start()
    variables["pages"].insert(1, PAGE)
    scheduler.handlers[_HANDLER] = board.update


def _attach(version: str, dask_scheduler: Any) -> dict[str, str]:
    """Add the page. This runs on the scheduler, and returns either the dashboard's ``prefix`` or a ``problem``.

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
        return {"prefix": dashboard.prefix}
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
    base = client.dashboard_link.removesuffix("/status").rstrip("/")
    prefix = answer["prefix"]
    # Dask's link may or may not end with the prefix.
    return f"{base.removesuffix(prefix)}{prefix}/{PAGE}"


def update(client: Client, **message: Any) -> dict[str, bool]:
    """Call :meth:`Board.update` on the scheduler. The message is plain data, and is not pickled."""
    return _call(client, getattr(client.scheduler, _HANDLER), **message)
