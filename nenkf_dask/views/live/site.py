"""What the page's requests share on one scheduler."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from nenkf_dask.views.live.access import PageAccess
from nenkf_dask.views.live.board import Board
from nenkf_dask.views.live.jobs import JobService, ListedJob, listed_jobs
from nenkf_dask.views.live.shelf import Shelf


@dataclass
class PageSite:
    """A site is made when the page is added to a scheduler, and lasts as long as that scheduler."""

    access: PageAccess
    dask_pages: list[str]  # the links of the navigation bar
    all_workers: Callable[[], list[dict[str, Any]]]  # Only the event loop may call this.
    service: JobService | None = None
    board: Board = field(default_factory=Board)
    shelf: Shelf = field(default_factory=Shelf)
    download_turn: asyncio.Lock = field(default_factory=asyncio.Lock)  # One download is prepared at a time.

    async def jobs(self) -> list[ListedJob]:
        return await asyncio.to_thread(listed_jobs, self.service, list(self.board.entries.values()))
