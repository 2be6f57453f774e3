"""An existing store under its lock, which can be replaced or deleted without being read."""

import shutil
from pathlib import Path
from typing import Self

from nenkf_dask.store.files import OccupiedError, draft_beside, is_free
from nenkf_dask.store.lock import StoreLock
from nenkf_dask.store.metadata import is_store, require_store, stored_attributes
from nenkf_dask.store.status import WORK


class LockedStore:
    """An existing store that no other run can write, however damaged it is."""

    def __init__(self, path: Path) -> None:
        if not (is_store(path) or is_free(path)):
            raise OccupiedError(f"{path} exists and is not a store of nenkf-dask.")
        if stored_attributes(path) or is_free(path):
            require_store(path)
        if stored_attributes(path).get("kind") == "offline":
            raise OccupiedError(f"{path} holds other results than those of an experiment.")
        self.path = path
        self.work = path / WORK
        self._lock = StoreLock(path, self.work) if self.work.is_dir() else None  # Without it no run can be writing.

    def close(self) -> None:
        """Give up the lock. What is still queued is not written."""
        if self._lock:
            self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def discard(self) -> None:
        """Delete the store, and close it. It is renamed first, so that no half-deleted store is ever at its path."""
        target = self.path.resolve()
        doomed = draft_beside(target)
        try:
            target.rename(doomed)
        except PermissionError:  # Windows cannot rename a folder with an open file, such as the lock's.
            self.close()
            target.rename(doomed)
        self.close()
        shutil.rmtree(doomed)
