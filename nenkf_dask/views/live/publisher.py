"""The driver's side of the page. A thread of its own does the sending, so the store's writer never waits."""

import hashlib
import logging
import os
import socket
import threading
import time
import uuid
from dataclasses import asdict
from pathlib import Path

import numpy as np
from distributed import Client

from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.views.live import dask_internals
from nenkf_dask.views.live.board import this_process
from nenkf_dask.views.live.snapshot import SnapshotTaker

_FLUSH_SECONDS = 20.0


def _sendable(text: str) -> str:
    """Replace what is not valid Unicode, which cannot be sent. A file's name may hold such bytes."""
    return text.encode(errors="replace").decode()


class Publisher:
    """Sends one job's latest progress, and its figures when the scheduler needs them."""

    def __init__(self, client: Client, name: str, store: Path) -> None:
        store = store.resolve()
        path = os.fsencode(store)
        key = hashlib.sha256(socket.gethostname().encode() + path).hexdigest()[:16]
        self._job = {
            "key": key,
            "name": _sendable(name),
            "attempt": uuid.uuid4().hex,
            "process": this_process(),
            "store": path,
            "host": socket.gethostname(),
        }
        self._client = client
        self._taker = SnapshotTaker(store)
        self._lock = threading.Lock()
        self._unsent: Progress | None = None
        self._thread: threading.Thread | None = None

    def publish(self, progress: Progress) -> None:
        """Have this sent, in place of any earlier progress that still waits."""
        with self._lock:
            self._unsent = progress
            if self._thread is None:
                thread = threading.Thread(target=self._work, name="nenkf-page", daemon=True)
                try:
                    thread.start()
                except RuntimeError:  # The process may have reached its limit of threads.
                    return
                self._thread = thread

    def flush(self) -> None:
        """Wait until all is sent, though not for ever, and not for a scheduler that is gone."""
        deadline = time.monotonic() + _FLUSH_SECONDS
        while self._client.status == "running" and time.monotonic() < deadline:
            thread = self._thread
            if thread is None:
                return
            thread.join(0.1)

    def _work(self) -> None:
        """Send the latest progress until there is none left. The next call of ``publish`` then starts a new thread."""
        while True:
            with self._lock:
                progress = self._unsent
                self._unsent = None
                if progress is None:
                    self._thread = None
                    return
            try:
                self._send(progress)
            except Exception:  # If the scheduler is lost, the driver reports that itself.
                logging.getLogger(__name__).debug("The live page was not updated.", exc_info=True)

    def _send(self, progress: Progress) -> None:
        # NumPy's numbers become Python's, because the message must be plain data.
        fields = {name: np.asarray(value).item() for name, value in asdict(progress).items() if name != "warnings"}
        fields["message"] = _sendable(progress.message)
        fields["warnings"] = list(map(_sendable, progress.warnings))
        message = self._job | {"progress": fields}
        answer = dask_internals.update(self._client, **message, snapshot="")
        # At the end the figures are left with the scheduler, since this process may be gone when someone looks.
        is_wanted = answer["watched"] or not progress.is_active
        if answer["needed"] and is_wanted and self._taker.due(progress):
            dask_internals.update(self._client, **message, snapshot=self._taker.take(progress))
