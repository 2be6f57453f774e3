"""The service's watch on the workers that come and go: a line in its log for each, and no entry for another Python."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin
from distributed.comm import Comm

from nenkf_dask import __version__
from nenkf_dask.clusters.service_link import PACKAGE, minor_version

DISMISSED = "nenkf-dismissed"  # An event of this topic lists workers that the service is about to end as not needed.


class Doorkeeper(SchedulerPlugin):
    """The plugin, which runs on the scheduler's event loop."""

    name = "nenkf-doorkeeper"

    def __init__(self, scheduler: Scheduler, say: Callable[[str], None]) -> None:
        self._scheduler = scheduler
        self._say = say
        self._dismissed: set[str] = set()  # the addresses of workers whose end needs no line

    async def install(self) -> None:
        """Begin to watch, and see to the workers that are here already."""
        scheduler = self._scheduler
        scheduler.set_metadata([PACKAGE], __version__)
        scheduler.add_plugin(self)
        # A plugin cannot refuse a worker: by the time that it hears of one, the worker is about to be sent pickles.
        scheduler.handlers["register-worker"] = self._admit
        for address, worker in scheduler.workers.items():
            if self._turns_away(address, worker.versions):
                self._dismissed.add(address)
                scheduler.close_worker(address)
            else:
                self._say(f"The worker {address} has joined.")

    async def uninstall(self) -> None:
        """Stop the lines in the log."""
        self._scheduler.plugins.pop(self.name, None)

    async def _admit(self, comm: Comm, *, address: str, versions: dict[str, Any], **details: Any) -> None:
        """Register a worker as Dask does, or tell it why not."""
        refusal = self._turns_away(address, versions)
        if address in self._scheduler.workers:  # With fixed ports, a worker may be back before its loss is noticed.
            refusal = f"The service still has a worker at {address}."  # Dask would leave it waiting for an answer.
        if refusal:
            await comm.write({"status": "error", "message": refusal, "time": time.time()})
        else:
            await self._scheduler.add_worker(comm, address=address, versions=versions, **details)

    def _turns_away(self, address: str, versions: dict[str, Any]) -> str:
        """Log and return a refusal if a worker has another Python, on which our bytecode would crash."""
        theirs = minor_version(versions["packages"]["python"].split("."))
        ours = minor_version(sys.version_info)
        if theirs == ours:
            return ""
        refusal = f"The worker {address} is turned away: it has Python {theirs}, and the service has {ours}."
        self._say(refusal)
        return refusal

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._say(f"The worker {worker} has joined. The service now has {len(scheduler.workers)}.")

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        if worker in self._dismissed:
            self._dismissed.remove(worker)
        else:
            self._say(f"The worker {worker} is lost. The service now has {len(scheduler.workers)}.")

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == DISMISSED:
            self._dismissed.update(msg)


@contextmanager
def keeping_door(client: Client, say: Callable[[str], None]) -> Iterator[None]:
    """Keep the door of a scheduler in this process. The block ends before the service's own workers do."""
    cluster: Any = client.cluster
    doorkeeper = Doorkeeper(cluster.scheduler, say)
    cluster.sync(doorkeeper.install)
    try:
        yield
    finally:
        cluster.sync(doorkeeper.uninstall)
