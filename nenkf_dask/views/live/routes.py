"""The page's addresses. The page names them relative to its own, so a proxy may put any prefix in front of them."""

import re
from typing import Any

from tornado.web import Application

from nenkf_dask.views.live import downloads, handlers
from nenkf_dask.views.live.site import PageSite

_ROUTES = {
    "": handlers.PageHandler,
    "/": handlers.SlashHandler,
    "/(live|live_table|live_figures|live_text)[.](js)": handlers.AssetHandler,
    "/(live|answer)[.](css)": handlers.AssetHandler,
    "/state": handlers.StateHandler,
    "/results": handlers.ResultsHandler,
    "/xsrf": handlers.XsrfHandler,
    "/token": handlers.TokenHandler,
    "/cancel": handlers.CancelHandler,
    "/priority": handlers.PriorityHandler,
    "/jobs[.]csv": downloads.JobsCsvHandler,
    "/download[.](csv|html|log)": downloads.JobFileHandler,
    "/download[.]tar": downloads.StoreHandler,
}


def application_of(site: PageSite, path: str) -> Application:
    """Make the Tornado application whose page is at ``path``. It logs no requests, since each tab makes many."""
    routes: list[Any] = [(re.escape(path) + route, handler, {"site": site}) for route, handler in _ROUTES.items()]
    return Application(routes, log_function=lambda _: None, **site.access.tornado_settings)
