"""The service's end of a connection: it reads a request, has the service answer it, and sends the reply.

The scheduler's event loop must not wait for the disk, so each request is answered in a thread of its own.
"""

import asyncio
import inspect
import io
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, Status
from distributed.comm import Comm

from nenkf_dask import __version__
from nenkf_dask.errors import InputError, RunError
from nenkf_dask.service import protocol
from nenkf_dask.service.earlier_clients import refusing_other_pythons
from nenkf_dask.service.requests import EXTENSION
from nenkf_dask.service.server import Caller, Service

_PIECE_BYTES = 2**20


@contextmanager
def serving(client: Client, results: Path, say: Callable[[str], None], max_active: int | None) -> Iterator[Service]:
    """Make the client's scheduler, which runs in this process, a service for the length of the ``with`` block."""
    service = Service(client, results.resolve(), say, max_active)
    scheduler = client.cluster.scheduler  # type: ignore[union-attr]

    async def serve_request(comm: Comm, **message: Any) -> dict[str, Any] | Status:
        return await _serve_request(service, comm, message)

    scheduler.handlers["run_function"] = refusing_other_pythons(scheduler.handlers["run_function"])
    try:
        service.resume_jobs()
        scheduler.extensions[EXTENSION] = service
        scheduler.handlers[protocol.HANDLER] = serve_request
        yield service
    finally:
        service.close()
        scheduler.extensions.pop(EXTENSION, None)
        scheduler.handlers.pop(protocol.HANDLER, None)


async def _serve_request(service: Service, comm: Comm, message: dict[str, Any]) -> dict[str, Any] | Status:
    """Return the last message of the reply, which Dask sends. The messages before it are sent here."""
    news: list[str] = []
    caller = Caller(news.append, threading.Event())
    # asyncio's own few threads could all be taken by requests that wait, as for a worker to make a trial.
    executor = ThreadPoolExecutor(1, "nenkf-request")
    replying = asyncio.get_running_loop().run_in_executor(executor, service.reply, _answer, service, caller, message)
    executor.shutdown(wait=False)
    try:
        while not replying.done():
            await asyncio.wait([replying], timeout=protocol.SIGN_OF_LIFE_SECONDS)
            while news:
                await comm.write({"news": news.pop(0)})
            if not replying.done():
                await comm.write({"news": ""})
        reply = replying.result()
        if isinstance(reply.get("answer"), io.IOBase):
            await _send_file(comm, reply["answer"])
            return {"answer": protocol.encode(None)}
        return reply
    except OSError:  # The client has gone.
        comm.abort()
        return Status.dont_reply
    finally:
        caller.has_left.set()


async def _send_file(comm: Comm, file: Any) -> None:
    """Send a file and close it. Each piece waits for the last one's receipt, since Dask would buffer them all."""
    with file:
        while piece := await asyncio.to_thread(file.read, _PIECE_BYTES):
            await comm.write({"piece": piece})
            await comm.read(deserializers=["msgpack"])


def _answer(service: Service, caller: Caller, message: dict[str, Any]) -> Any:
    """Return the encoded answer to a request, or the open file that is its answer."""
    requests: dict[str, Callable[..., Any]] = {
        "answer": service.summary_of,
        "archive": service.archive,
        "cancel": service.cancel,
        "edition": service.edition,
        "job": service.job,
        "jobs": service.jobs,
        "logs": service.logs_of,
        "submit": partial(service.submit, caller=caller),
        "trial": partial(service.make_trial, caller=caller),
    }
    name, arguments = _read(message)
    if name not in requests:
        raise InputError(f"The service has nenkf-dask {__version__}, which knows no request {name!r}. Upgrade it.")
    with _malformed():
        inspect.signature(requests[name]).bind(*arguments)
    answer = requests[name](*arguments)
    return answer if isinstance(answer, io.IOBase) else protocol.encode(answer)


def _read(message: dict[str, Any]) -> tuple[str, list[Any]]:
    """Return a request's name and its arguments."""
    if message.get("version") != protocol.VERSION:
        raise InputError(
            f"The service has nenkf-dask {__version__}, which reads requests of version {protocol.VERSION}, and not "
            f"of version {str(message.get('version'))[:20]}. Install the same release on both sides."
        )
    with _malformed():
        protocol.size_of(message["text"], message["attachments"])
        request = protocol.decode(message["text"], message["attachments"])
        return str(request["name"]), list(request["arguments"])


@contextmanager
def _malformed() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        raise InputError(
            f"The service cannot read this request ({type(error).__name__}: {str(error)[:200]}). It has nenkf-dask "
            f"{__version__}. Install the same release on both sides."
        ) from None
