"""The page, the data that its script asks for, and the changes that it sends.

A handler runs on the scheduler's event loop, so it does in a thread whatever may wait or take long.
"""

import asyncio
from typing import Any

from tornado.web import HTTPError, RequestHandler

from nenkf_dask.errors import InputError, RunError
from nenkf_dask.views import html
from nenkf_dask.views.live.jobs import JobService, ListedJob
from nenkf_dask.views.live.site import PageSite

# The browser runs no script but the dashboard's own files. Bokeh needs eval for its axes, and writes styles inline.
_POLICY = "default-src 'self' data:; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'"
_TYPES = {"js": "text/javascript", "css": "text/css"}


class PageRefusal(HTTPError):
    """A request is refused with a sentence for the user, which goes into the body and never into a header."""

    def __init__(self, status: int, sentence: str) -> None:
        super().__init__(status)
        self.sentence = sentence


class SiteHandler(RequestHandler):
    """All of the page's handlers find a job by its name in the list, and answer a fault in plain text."""

    def initialize(self, site: PageSite) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Content-Security-Policy", _POLICY)

    def job_name(self) -> str:
        """Return the name in the address. Tornado's ``get_argument`` would change its spaces."""
        return self.request.query_arguments.get("job", [b""])[-1].decode(errors="replace")

    async def job(self) -> ListedJob:
        name = self.job_name()
        for job in await self.site.jobs():
            if job.name == name:
                return job
        raise PageRefusal(404, f"There is no job {name!r}.")

    async def controlled_job(self) -> tuple[JobService, str]:
        """Return the service and the name of one of its jobs, but only to a browser that has given the token."""
        if not self.site.access.has_admitted(self):
            raise PageRefusal(403, "This needs the token that nenkf serve printed when it last started.")
        job = await self.job()
        if job.service is None:
            raise PageRefusal(400, f"The job {job.name!r} is not one of the service's.")
        return job.service, job.name

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details["exc_info"][1] if "exc_info" in details else None
        sentence = f"The request failed with status {status_code}."
        if isinstance(error, PageRefusal):
            sentence = error.sentence
        elif isinstance(error, InputError | RunError):
            self.set_status(400 if isinstance(error, InputError) else 503)
            sentence = str(error)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(sentence.encode(errors="replace"))

    def log_exception(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Keep refusals out of the scheduler's log."""
        if not isinstance(error, HTTPError | InputError | RunError):
            super().log_exception(kind, error, traceback)


class PageHandler(SiteHandler):
    def get(self) -> None:
        self.write(html.render("live.html", dask_pages=self.site.dask_pages))


class SlashHandler(SiteHandler):
    """The page's links are relative, so they need its address to end without a slash."""

    def get(self) -> None:
        page = self.request.path.split("/")[-2]
        self.redirect(f"../{page}?{self.request.query}".removesuffix("?"))


class AssetHandler(SiteHandler):
    def get(self, stem: str, suffix: str) -> None:
        self.set_header("Content-Type", f"{_TYPES[suffix]}; charset=utf-8")
        self.write(html.source(f"{stem}.{suffix}"))


class StateHandler(SiteHandler):
    """The script asks for this every second. It holds the table's rows, and the state of the job that is shown."""

    async def get(self) -> None:
        jobs = await self.site.jobs()
        name = self.job_name()
        shown = next((job for job in jobs if job.name == name), None)
        state = {
            "jobs": [job.row() for job in jobs],
            "job": await self._describe(shown) if shown else None,
            "has_service": self.site.service is not None,
            "is_admitted": self.site.access.has_admitted(self),
        }
        self.write(state)

    async def _describe(self, job: ListedJob) -> dict[str, Any] | None:
        history: list[str] = []
        workers = []
        if job.service:
            try:
                history = await asyncio.to_thread(job.service.history, job.name)
                workers = await asyncio.to_thread(job.service.workers_of, job.name)
            except InputError:  # Its store has been deleted since the jobs were listed.
                return None
        elif job.progress.is_active:
            workers = self.site.all_workers()
        return {
            "name": job.name,
            "priority": job.priority,
            "is_active": job.progress.is_active,
            "is_of_service": job.service is not None,
            "is_readable": job.is_readable,
            "version": self.site.shelf.watch(job).version,
            "pieces": html.blocks("live_job.html", job=job, progress=job.progress, history=history, workers=workers),
        }


class ResultsHandler(SiteHandler):
    """The script asks for a job's answer and figures whenever the state names a new version of them."""

    async def get(self) -> None:
        results = self.site.shelf.watch(await self.job())
        self.set_header("Content-Type", "application/json")
        self.write(results.as_json or "null")


class XsrfHandler(SiteHandler):
    """Tornado refuses a POST without this value, which a page from another site cannot read."""

    def get(self) -> None:
        self.write({"xsrf": self.xsrf_token.decode()})


class TokenHandler(SiteHandler):
    def post(self) -> None:
        if not self.site.access.admit(self, self.get_body_argument("token", "")):
            raise PageRefusal(403, "That is not the token. The service prints a new one each time that it starts.")


class CancelHandler(SiteHandler):
    async def post(self) -> None:
        service, name = await self.controlled_job()
        await asyncio.to_thread(service.cancel, name)


class PriorityHandler(SiteHandler):
    async def post(self) -> None:
        service, name = await self.controlled_job()
        try:
            priority = float(self.get_body_argument("priority", ""))
        except ValueError:
            raise PageRefusal(400, "The priority should be a number.") from None
        await asyncio.to_thread(service.set_priority, name, priority)
