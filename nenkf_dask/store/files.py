"""Files that are whole or absent, even after a kill, a full disk or a power cut, and the places that can take them."""

import asyncio
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from nenkf_dask.errors import InputError
from nenkf_dask.store.status import WORK

_LOCK_FILES = (f"{WORK}/lock", f"{WORK}/writer")


class OccupiedError(InputError):
    """What is at a store's path cannot take these results, so another path has to be chosen.

    ``remedy`` is what else would help. ``more`` continues the advice with flags that only ``nenkf run`` has.
    """

    def __init__(self, cause: str, remedy: str = "", more: str = "") -> None:
        super().__init__(cause)
        self._cause = cause if cause.endswith("\n") else f"{cause} "
        self._choose = f"{remedy}, or choose" if remedy else "Choose"
        self._more = more

    def __str__(self) -> str:
        return self.advising(f"--out{self._more}")

    def advising(self, flag: str) -> str:
        """Return the message for a command in which ``flag`` chooses the path."""
        return f"{self._cause}{self._choose} another {flag}."


def is_free(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir()))


def require_writable(path: Path) -> None:
    """Refuse a place where no store can be made, without writing anything."""
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"{path} cannot be written: {folder} is not a folder that you may write in.")


def draft_beside(path: Path) -> Path:
    """Return a new, hidden name in the same folder, which can take the place of ``path`` in one step."""
    return path.with_name(f".{uuid.uuid4().hex}.partial")


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file in one step, once its bytes are on the disk."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)  # The new name also has to be on the disk before a status says that the run is done.


def files_of(store: Path) -> dict[str, os.stat_result]:
    """Describe a store's files by their paths within it, without its lock and without what is half written.

    A link counts as a file, and is not followed.
    """
    found = {}
    folders = [""]
    for folder in folders:
        with os.scandir(store / folder) as entries:
            for entry in entries:
                name = folder + entry.name
                if entry.is_dir(follow_symlinks=False):
                    folders.append(f"{name}/")
                elif name not in _LOCK_FILES and not name.endswith(".partial"):
                    with suppress(FileNotFoundError):
                        found[name] = entry.stat(follow_symlinks=False)
    return found


def _sync_folder(path: Path) -> None:
    """Put a folder's list of names on the disk, which not every system can do."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """Yield a draft to fill, which then is synced and becomes ``path``. It replaces nothing but an empty folder."""
    target = path.resolve()
    draft = draft_beside(target)
    try:
        yield draft
        for entry in (*draft.rglob("*"), draft):
            if entry.is_dir():
                _sync_folder(entry)
            else:
                with entry.open("rb+") as file:
                    os.fsync(file.fileno())
        draft.rename(target)
        _sync_folder(target.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


class DurableStore(LocalStore):
    """A Zarr folder whose chunks reach the disk in the order that they are written.

    Zarr writes an array's chunks at the same time. If one write raised an error, the others would go on unnoticed, and
    could overwrite a later one. So within :meth:`whole_writes` an error is held back until all the writes have ended.
    """

    _errors: list[OSError] | None = None  # those held back, or None outside whole_writes

    @contextmanager
    def whole_writes(self) -> Iterator[None]:
        """Raise the first error of the writes within, at the end."""
        errors: list[OSError] = []
        self._errors = errors
        try:
            yield
        finally:
            self._errors = None
        if errors:
            raise errors[0]

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    def set_sync(self, key: str, value: Buffer) -> None:
        """Zarr's fused pipeline calls this directly, from threads of its own."""
        try:
            (self.root / key).parent.mkdir(exist_ok=True)
            write_whole(self.root / key, value.to_bytes())
        except OSError as error:
            if self._errors is None:
                raise
            self._errors.append(error)
