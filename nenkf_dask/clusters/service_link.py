"""The connection by which ``nenkf worker`` finds its service, checks it, and notices that it is lost.

Only plain data travel here. A pickled function holds bytecode, which crashes another minor version of Python.
"""

import asyncio
import os
import socket
import ssl
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from distributed import Security
from distributed.comm import Comm, CommClosedError, connect
from distributed.comm.core import FatalCommClosedError

from nenkf_dask import __version__
from nenkf_dask.clusters import tls
from nenkf_dask.clusters.joining import scheduler_address
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError

PACKAGE = "nenkf-dask"  # Under this key a service keeps its version in the scheduler's metadata.

_CONNECT_SECONDS = 5.0  # for which Dask tries to open a connection
_ANSWER_SECONDS = 15.0  # Dask's own limit does not cover a server that accepts a connection and then stays silent.
_RETRY_SECONDS = 1.0


def minor_version(version: Sequence[Any]) -> str:
    """Return the part of a version of Python that decides its bytecode, such as 3.12."""
    return f"{version[0]}.{version[1]}"


class ServiceLink:
    """The way to the scheduler that the options name. An address that can never work is refused at once."""

    def __init__(self, options: ClusterOptions) -> None:
        self.security: Security = tls.security_of(options)
        self.address = scheduler_address(options, self.security.require_encryption)
        self.uses_tls = self.address.startswith("tls://")
        if not self.address.startswith(("tcp://", "tls://")):
            raise InputError(f"{self.address} should begin with tcp:// or tls://.")
        tls.require_certificate(self.security, self.address, "worker")

    async def open(self, say: Callable[[str], None]) -> Comm:
        """Wait for the service, and say once what stands in the way. Raise InputError if waiting cannot help."""
        told = set()
        while True:
            try:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    return await self._open_checked()
            except InputError:
                raise
            except Exception as error:  # The answer of another kind of server can cause any error.
                self._require_trust(error)
                obstacle = self._obstacle(error)
            if obstacle not in told:
                told.add(obstacle)
                say(f"Waiting for the service at {self.address}: {obstacle}")
            await asyncio.sleep(_RETRY_SECONDS)

    async def _open_checked(self) -> Comm:
        tls_settings = self.security.get_connection_args("worker")
        connection = await connect(self.address, timeout=_CONNECT_SECONDS, deserialize=False, **tls_settings)
        try:
            theirs = minor_version(connection.remote_info["python"])  # Dask's own greeting tells this.
            self._require_same("Python", theirs, minor_version(sys.version_info))
            self._require_same(PACKAGE, await _package_version(connection), __version__)
        except BaseException:
            connection.abort()
            raise
        return connection

    def _require_same(self, software: str, theirs: str, ours: str) -> None:
        if theirs != ours:
            raise InputError(
                f"The service at {self.address} has {software} {theirs}, and this host has {ours}. "
                f"A worker needs the service's version. Start it with {software} {theirs}."
            )

    def _require_trust(self, error: BaseException) -> None:
        """Raise InputError if TLS itself has failed. A connection that is merely closed may work the next time."""
        cause = _first_cause(error)
        reason = getattr(cause, "reason", None) or ""
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise InputError(
                f"The certificate of {self.address} is not trusted here: {cause.verify_message}. "
                "Give --tls-ca-file the authority that signed it."
            )
        if reason == "WRONG_VERSION_NUMBER":
            raise InputError(f"{self.address} does not use TLS. Write tcp://, and leave out the TLS files.")
        if "ALERT" in reason or (isinstance(error, FatalCommClosedError) and "UNKNOWN_CA" in str(error)):
            raise InputError(
                f"{self.address} has refused this worker's certificate. "
                "Give --tls-cert one that the service's authority has signed, and that has not expired."
            )

    def _obstacle(self, error: BaseException) -> str:
        """Put a failure to connect into words."""
        cause = _first_cause(error)
        if isinstance(cause, ModuleNotFoundError):
            return f"its scheduler lacks {PACKAGE}."
        if isinstance(cause, socket.gaierror):
            return "its host name is not known."
        if isinstance(error, CommClosedError):
            advice = "that it trusts this worker's certificate" if self.uses_tls else "whether it needs TLS"
            return f"it closes the connection. If that lasts, check {advice}."
        if isinstance(cause, OSError) and cause.errno and not isinstance(cause, ssl.SSLError):
            return f"{os.strerror(cause.errno).lower()}."
        return "no scheduler answers there."


async def until_broken(connection: Comm) -> None:
    """Wait until the scheduler has gone, or has been out of reach for ``distributed.comm.timeouts.tcp``."""
    with suppress(OSError):
        await connection.read()  # Nothing has been asked, so nothing comes.


async def _package_version(connection: Comm) -> str:
    """Return the version that a service says it runs, or else the one that is installed beside a plain scheduler."""
    await connection.write({"op": "get_metadata", "keys": [PACKAGE], "default": ""})
    version = await connection.read()
    if not version:
        await connection.write({"op": "versions", "packages": [PACKAGE]})
        version = (await connection.read())["packages"][PACKAGE]
    if not version:
        raise ModuleNotFoundError(PACKAGE)
    return str(version)


def _first_cause(error: BaseException) -> BaseException:
    while error.__cause__:
        error = error.__cause__
    return error
