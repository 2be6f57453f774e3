"""Keep a second writer out of a store, without ever letting a dead one block it.

There are two guards. The operating system's lock is exact, and clears when its process dies. But some shared disks have
none, and on others it holds within one node alone. So a writer also names itself in a file, and touches that file every
few seconds. Whoever finds such a file watches it for a while, and takes the store over if it stays still. No two clocks
are compared. A writer that was only frozen sees before its next write that the file is no longer its own, and stops.
"""

import errno
import json
import os
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nenkf_dask.errors import InputError, RunError
from nenkf_dask.processes import is_alive, this_process
from nenkf_dask.store.files import OccupiedError, write_whole
from nenkf_dask.store.status import WORK

_WRITER_FILE = "writer"
_BEAT_SECONDS = 2.0
_SILENT_BEATS = 5  # after which a writer is taken for dead
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_being_written(store: Path) -> bool:
    """Tell whether a writer has lately shown a sign of life. That trusts two clocks, so it only chooses words."""
    try:
        return time.time() - (store / WORK / _WRITER_FILE).stat().st_mtime < _SILENT_BEATS * _BEAT_SECONDS
    except OSError:
        return False


class StoreBusyError(OccupiedError):
    """Another process is writing the store."""


class StoreLock:
    """The lock is held from its creation until :meth:`release`. Its files are in the store's folder ``work``."""

    def __init__(self, store: Path, work: Path) -> None:
        self._store = store
        self._file = work / _WRITER_FILE
        self._system_lock = FileLock(work / "lock", thread_local=False, fallback_to_soft=False)
        self._released = threading.Event()
        self._has_signed = False
        self._identity = this_process() | {"store": str(store.resolve()), "token": uuid.uuid4().hex}
        try:
            has_system_lock = self._take_system_lock()
            self._require_no_live_writer(has_system_lock)
            self._sign()
        except BaseException as error:
            self._system_lock.release()
            if isinstance(error, OSError):
                raise InputError(f"{store} cannot be written: {error.strerror}.") from None
            raise
        threading.Thread(target=self._beat, name="nenkf-store-lock", daemon=True).start()

    def require_held(self) -> None:
        """Raise RunError if another writer has taken the store over."""
        writer, _ = self._look()
        if writer is None and not self._has_signed:
            self._sign()
        elif writer != self._identity:
            raise RunError(f"{self._store} was deleted, or taken over by another run while this one did not answer.")

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            if self._look()[0] == self._identity:
                self._file.unlink()
        self._system_lock.release()

    def _take_system_lock(self) -> bool:
        """Take the operating system's lock, or return False if the disk has no locks."""
        try:
            self._system_lock.acquire(timeout=0)
        except Timeout:
            raise self._busy(self._look()[0]) from None
        except NotImplementedError:
            return False
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
        return True

    def _require_no_live_writer(self, has_system_lock: bool) -> None:
        first_look = self._look()
        writer, _ = first_look
        if writer is None:
            return
        if writer.get("host") == self._identity["host"]:
            if has_system_lock or not is_alive(writer):
                return
            if writer.get("store") == self._identity["store"]:  # Otherwise this may be a copy of its store.
                raise self._busy(writer)
        deadline = time.monotonic() + _SILENT_BEATS * _BEAT_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 10)
            look = self._look()
            if look[0] is None:
                return
            if look != first_look:
                raise self._busy(look[0])

    def _look(self) -> tuple[dict[str, Any] | None, int]:
        """Read which writer the file names, and when it was touched. Only opening a file makes NFS ask its server."""
        try:
            with self._file.open("rb") as file:
                writer = json.load(file)
                return (writer if isinstance(writer, dict) else None), os.fstat(file.fileno()).st_mtime_ns
        except (FileNotFoundError, ValueError):
            return None, 0

    def _sign(self) -> None:
        """Name this writer in the file. A full disk puts that off, so that a job can wait for space."""
        try:
            self._file.unlink(missing_ok=True)
            write_whole(self._file, json.dumps(self._identity).encode())
            self._has_signed = True
        except OSError as error:
            if error.errno not in _NO_SPACE:
                raise

    def _beat(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with suppress(OSError):
                if self._look()[0] == self._identity:
                    os.utime(self._file)

    def _busy(self, writer: dict[str, Any] | None) -> StoreBusyError:
        where = f" (process {writer.get('pid')} on {writer.get('host')})" if writer else ""
        return StoreBusyError(f"{self._store} is being written by another run{where}.", remedy="Wait for it")
