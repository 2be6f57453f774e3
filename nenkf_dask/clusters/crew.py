"""The workers of ``nenkf worker``, which come back whenever they have lost their service.

Dask's nanny, the object that supervises a worker's process, restarts a worker that crashes. But a worker that loses its
scheduler ends for good, and its nanny with it. A crew starts new ones as soon as the service can be reached again.
"""

import asyncio
import ipaddress
import socket
import threading
import time
from collections.abc import Callable

from distributed import Nanny, Status
from distributed.comm import get_address_host

from nenkf_dask import janitor
from nenkf_dask.clusters import forking
from nenkf_dask.clusters.embedded import WORKER_OPTIONS, starting_workers
from nenkf_dask.clusters.options import LOOPBACK
from nenkf_dask.clusters.service_link import ServiceLink, until_broken

_STEP_SECONDS = 0.2
_RETRY_SECONDS = 3.0  # after a worker has failed to start
_CLOSE_SECONDS = 3.0  # for which the nannies of killed workers are awaited


class _CrewNanny(Nanny):
    """A nanny that starts no worker once it is closing.

    A host that thaws gets two messages at once: the service asks for a restart, and the worker hears that it has been
    dropped and closes its nanny. Dask would then start a worker that nobody supervises, beside the crew's new one.
    """

    async def instantiate(self) -> Status:
        if self.status in (Status.closing_gracefully, Status.closing, Status.closed):
            return self.status
        return await super().instantiate()


class Crew:
    """A crew keeps ``size`` workers at a service.

    They listen on ``host``, or else on the address that leads to the service, and on free ``ports`` of a range.
    """

    def __init__(
        self, link: ServiceLink, size: int, host: str | None, ports: str | None, say: Callable[[str], None]
    ) -> None:
        self._link = link
        self._size = size
        self._host = host
        self._ports = ports or 0
        self._say = say
        self._nannies: dict[asyncio.Task[None], Nanny] = {}  # by the task that runs each
        self._pids: set[int] = set()  # of the workers that the janitor knows
        self._told: set[str] = set()  # what has been said since the service was found
        self._is_ending = False  # The workers are being ended, so a start that fails is no news.

    def work(self, stop: threading.Event) -> None:
        """Work for the service until ``stop`` is set. Raise InputError if it turns out that this host cannot."""
        with starting_workers():
            asyncio.run(self._work(stop))

    async def _work(self, stop: threading.Event) -> None:
        following = asyncio.create_task(self._follow_service())
        try:
            while not stop.is_set():
                await asyncio.wait([following], timeout=_STEP_SECONDS)
                if following.done():
                    following.result()  # It ends only by an error, which this raises.
        finally:
            following.cancel()
            await self._end_workers()
            forking.end_template()

    async def _follow_service(self) -> None:
        while True:
            connection = await self._link.open(self._say)
            self._told.clear()
            self._is_ending = False
            host = self._host or get_address_host(connection.local_address)
            broken = asyncio.create_task(until_broken(connection))
            try:
                await self._keep_workers(host, broken)
            finally:
                connection.abort()
            self._say(f"Lost the service at {self._link.address}. The workers will join it again when it is back.")
            await self._end_workers()

    async def _keep_workers(self, host: str, broken: asyncio.Task[None]) -> None:
        """Replace each nanny that has ended, until the connection is ``broken``."""
        if not (self._link.uses_tls or _is_loopback(host)):
            self._say(f"Warning: whoever reaches the workers on {host} can run any code as you. TLS prevents that.")
        joined = False
        while not broken.done():
            self._nannies = {task: nanny for task, nanny in self._nannies.items() if not task.done()}
            while len(self._nannies) < self._size:
                nanny = self._new_nanny(host)
                self._nannies[asyncio.create_task(self._run(nanny))] = nanny
            self._tell_janitor()
            if not joined and all(nanny.status == Status.running for nanny in self._nannies.values()):
                joined = True
                workers = "1 worker" if self._size == 1 else f"{self._size} workers"
                self._say(f"Joined the service at {self._link.address} with {workers} on {host}.")
            await asyncio.wait([broken], timeout=_STEP_SECONDS)

    def _new_nanny(self, host: str) -> Nanny:
        return _CrewNanny(
            self._link.address,
            nthreads=1,
            host=f"[{host}]" if ":" in host else host,
            port=self._ports,
            worker_port=self._ports,
            security=self._link.security,
            dashboard_address=f"{LOOPBACK}:0",  # A worker always has a web server, by default on every interface.
            **WORKER_OPTIONS,
        )

    async def _run(self, nanny: Nanny) -> None:
        """Start a nanny with its worker, and wait for its end."""
        try:
            await nanny
        except Exception as error:
            if self._is_ending:
                return
            message = f"A worker could not join, and will try again: {error.__cause__ or error}"
            if message not in self._told:
                self._told.add(message)
                self._say(message)
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            await nanny.finished()

    def _tell_janitor(self) -> None:
        """Have the workers end even if this process is killed. Dask's own watch fails while a model holds the GIL."""
        pids = {nanny.pid for nanny in self._nannies.values() if nanny.pid}
        for pid in pids - self._pids:
            janitor.at_death(janitor.end_process, pid)
        for pid in self._pids - pids:
            janitor.forget(janitor.end_process, pid)
        self._pids = pids

    async def _end_workers(self) -> None:
        """Kill the workers. They hold nothing that needs saving, and an orderly exit would wait for their tasks."""
        self._is_ending = True
        for nanny in self._nannies.values():
            if nanny.status in (Status.init, Status.running):
                nanny.close_gracefully()  # This keeps it from starting another worker.
        deadline = time.monotonic() + _CLOSE_SECONDS
        while not all(task.done() for task in self._nannies) and time.monotonic() < deadline:
            self._tell_janitor()  # A worker that was starting may have got its process meanwhile.
            for pid in self._pids:
                janitor.end_process(pid)
            await asyncio.wait(self._nannies, timeout=_STEP_SECONDS)
        self._tell_janitor()


def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(socket.getaddrinfo(host, None)[0][4][0]).is_loopback
