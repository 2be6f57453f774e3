"""The files that the page offers. An address names a job and never a path, so only a job's own store is read."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from os import SEEK_END
from pathlib import Path
from urllib.parse import quote

from tornado.iostream import StreamClosedError

from nenkf_dask.views.live.handlers import SiteHandler
from nenkf_dask.views.live.jobs import ListedJob, jobs_csv

_CHUNK_BYTES = 2**20


# These functions import what they need, so that a run that nobody watches loads neither xarray nor the figures.
def _runs(store: Path) -> str:
    from nenkf_dask.store.reading import open_store
    from nenkf_dask.views.csv_files import runs_csv

    return runs_csv(open_store(store))


def _report(store: Path) -> str:
    from nenkf_dask.views.contents import contents_of
    from nenkf_dask.views.report.page import Section, page_html

    return page_html([Section("", contents_of([store]))], "nenkf report")


def _logs(store: Path) -> str:
    from nenkf_dask.views.failed_runs import failed_runs, logs_text
    from nenkf_dask.views.terminal import printable

    return "\n".join(map(printable, logs_text(failed_runs(store)))) or "No run has failed.\n"


# By the file's suffix, these are its media type and the function that makes it.
_FILES: dict[str, tuple[str, Callable[[Path], str]]] = {
    "csv": ("text/csv", _runs),
    "html": ("text/html", _report),
    "log": ("text/plain", _logs),
}


def _contents(job: ListedJob, make: Callable[[Path], str]) -> bytes:
    from nenkf_dask.store.reading import reading

    with reading(job.store):
        return make(job.readable_store()).encode(errors="replace")


class DownloadHandler(SiteHandler):
    def name_file(self, name: str, media_type: str) -> None:
        """Have the browser save the response. The name is encoded as in RFC 6266, so any text is safe in the header."""
        plain = re.sub(r"[^A-Za-z0-9._-]", "_", name)
        encoded = quote(name, safe="", errors="replace")
        self.set_header("Content-Disposition", f"attachment; filename=\"{plain}\"; filename*=UTF-8''{encoded}")
        self.set_header("Content-Type", media_type)


class JobsCsvHandler(DownloadHandler):
    async def get(self) -> None:
        text = await asyncio.to_thread(jobs_csv, await self.site.jobs())
        self.name_file("jobs.csv", "text/csv; charset=utf-8")
        self.write(text.encode(errors="replace"))


class JobFileHandler(DownloadHandler):
    """Anyone who sees the page may have a job's table of runs, its report and its logs."""

    async def get(self, suffix: str) -> None:
        job = await self.job()
        media_type, make = _FILES[suffix]
        async with self.site.download_turn:
            contents = await asyncio.to_thread(_contents, job, make)
        self.name_file(f"{job.name}.{suffix}", f"{media_type}; charset=utf-8")
        self.write(contents)


class StoreHandler(DownloadHandler):
    """A store holds the model's code and its data, and so needs the token. It is sent a piece at a time."""

    async def get(self) -> None:
        service, name = await self.controlled_job()
        archive = await asyncio.to_thread(service.archive, name)
        try:
            self.name_file(f"{name}.zarr.tar", "application/x-tar")
            self.set_header("Content-Length", archive.seek(0, SEEK_END))
            archive.seek(0)
            with suppress(StreamClosedError):  # The reader may give up.
                while chunk := await asyncio.to_thread(archive.read, _CHUNK_BYTES):
                    self.write(chunk)
                    await self.flush()
                await self.finish()
        finally:
            await asyncio.to_thread(archive.close)
