"""A client's connection to the service. It is one of Dask's own, TLS included, but no Dask client is needed for it."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from distributed.comm import Comm
from distributed.utils import LoopRunner

from nenkf_dask.clusters.joining import open_connection
from nenkf_dask.clusters.logs import quiet_logs
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError, RunError
from nenkf_dask.service import protocol

_SILENT_SECONDS = 60.0  # without any message, after which the service is taken for lost
_SLOWEST_BYTES_PER_SECOND = 50_000  # The service cannot give a sign of life before a request has arrived.


class ServiceConnection:
    """Each call blocks until the service has answered. ``say`` gets the lines that it sends meanwhile."""

    def __init__(self, runner: LoopRunner, comm: Comm, address: str, say: Callable[[str], None]) -> None:
        self._runner = runner
        self._comm = comm
        self._address = address
        self._say = say

    def request(self, name: str, *arguments: Any, file: BinaryIO | None = None) -> Any:
        """Return the service's answer, or raise its error. If it sends a file, that is written to ``file``."""
        message = protocol.encode({"name": name, "arguments": list(arguments)})
        sending_seconds = protocol.size_of(**message) / _SLOWEST_BYTES_PER_SECOND
        reply = self._exchange({"op": protocol.HANDLER, "version": protocol.VERSION, **message}, sending_seconds)
        while isinstance(reply, dict):
            if "answer" in reply:
                return protocol.decode(**reply["answer"])
            if "refused" in reply:
                raise InputError(reply["refused"])
            if "failed" in reply:
                raise RunError(reply["failed"])
            if "piece" in reply and file:
                file.write(reply["piece"])
                reply = self._exchange({"received": True})
            elif "news" in reply:
                if reply["news"]:
                    self._say(reply["news"])
                reply = self._exchange(None)
            else:
                break
        raise InputError(
            f"The scheduler at {self._address} is not that of nenkf serve, or it is still starting. If it is a service "
            "of nenkf-dask 0.1, upgrade it."
        )

    def _exchange(self, message: dict[str, Any] | None, further_seconds: float = 0.0) -> Any:
        """Send a message, if there is one, and return the service's next."""

        async def exchange() -> Any:
            async with asyncio.timeout(_SILENT_SECONDS + further_seconds):
                if message is not None:
                    await self._comm.write(message, serializers=["msgpack"])
                return await self._comm.read(deserializers=["msgpack"])

        try:
            return self._runner.run_sync(exchange)
        except OSError:
            raise RunError(
                f"The connection to {self._address} was lost. See with nenkf jobs how things stand."
            ) from None


@contextmanager
def service_connection(options: ClusterOptions, say: Callable[[str], None]) -> Iterator[ServiceConnection]:
    """Connect to the scheduler that the options name. The connection has an event loop in a thread of its own."""
    runner = LoopRunner()
    runner.start()
    try:
        with quiet_logs():
            address, comm = runner.run_sync(open_connection, options)
            try:
                yield ServiceConnection(runner, comm, address, say)
            finally:
                runner.run_sync(_abort, comm)
    finally:
        runner.stop()


async def _abort(comm: Comm) -> None:
    comm.abort()  # An orderly close would wait for a service that may be silent.
