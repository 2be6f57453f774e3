"""Join a scheduler that is already running."""

import asyncio
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import dask
from dask.utils import parse_timedelta
from distributed import Client
from distributed.comm import Comm, connect

from nenkf_dask.clusters import tls
from nenkf_dask.clusters.logs import quiet_logs
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.clusters.versions import PackageError, require_scheduler_python
from nenkf_dask.errors import InputError

# This is a third of Dask's own timeout, since the usual cause of silence is a mistyped address.
_CONNECT_SECONDS = 10.0


@contextmanager
def joined_client(options: ClusterOptions) -> Iterator[Client]:
    with quiet_logs():
        # The trial has a thread of its own, because this thread may already run an event loop.
        with ThreadPoolExecutor(1) as executor:
            address = executor.submit(asyncio.run, _try_connection(options)).result()
        with _advising(address):
            security = tls.security_of(options)
            client = Client(address, timeout=_connect_seconds(), security=security, set_as_default=False)
        with client:
            try:
                client.sync(require_scheduler_python, client)
            except PackageError as error:
                raise InputError(str(error)) from None
            yield client


async def open_connection(options: ClusterOptions) -> tuple[str, Comm]:
    """Return the scheduler's address, and a connection to it for messages of plain data."""
    security = tls.security_of(options)
    address = scheduler_address(options, security.require_encryption)
    tls.require_certificate(security, address, "client")
    with _advising(address):
        # Dask's own timeout does not cover a server that accepts a connection and stays silent, as the dashboard does.
        async with asyncio.timeout(_connect_seconds()):
            return address, await connect(address, **security.get_connection_args("client"))


async def _try_connection(options: ClusterOptions) -> str:
    """Open a connection and close it again. Return the scheduler's address."""
    address, connection = await open_connection(options)
    await connection.close()
    return address


def _connect_seconds() -> float:
    return min(_CONNECT_SECONDS, parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


@contextmanager
def _advising(address: str) -> Iterator[None]:
    """Turn a failure to connect into advice. The answer of another kind of server can cause any error."""
    try:
        yield
    except Exception as error:
        advice = "the certificate is one that it trusts" if address.startswith("tls://") else "it does not need TLS"
        raise InputError(
            f"No Dask scheduler answers at {address}. Check the address, that it runs, and that {advice}."
        ) from error


def scheduler_address(options: ClusterOptions, encrypted: bool) -> str:
    """Return the checked address, with ``tcp://`` or ``tls://`` in front if the user gave no protocol."""
    given = options.scheduler if options.scheduler_file is None else _read_address(options.scheduler_file)
    address = str(given)
    if "://" not in address:
        protocol = "tls" if encrypted else "tcp"
        address = f"{protocol}://{address}"
    if not _can_be_a_scheduler(address):
        raise InputError(f"{given!r} is not a scheduler's address, such as tcp://127.0.0.1:8786.")
    parts = urlsplit(address)
    if encrypted and parts.scheme == "tcp":
        raise InputError(f"{given} is an address without TLS. Write tls://{parts.netloc}, or leave out the TLS files.")
    return address


def _read_address(file: Path) -> str:
    try:
        return json.loads(file.read_bytes())["address"]
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Has the scheduler started?") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is not a scheduler file: give the one of dask scheduler --scheduler-file.") from None


def _can_be_a_scheduler(address: str) -> bool:
    try:
        parts = urlsplit(address)
        return bool(parts.hostname and parts.port) and parts.scheme not in ("http", "https")
    except ValueError:
        return False
