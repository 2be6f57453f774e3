"""Files that are whole or absent, even after a kill, a full disk or a power cut."""

import asyncio
import os
import uuid
from contextlib import suppress
from pathlib import Path

from zarr.core.buffer import Buffer
from zarr.storage import LocalStore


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
    with suppress(OSError):  # the new name, too, has to be on the disk before the status is; not every system can
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class DurableStore(LocalStore):
    """A Zarr folder whose chunks reach the disk in the order that they are written."""

    async def set(self, key: str, value: Buffer) -> None:
        """Write one chunk."""
        await asyncio.to_thread(write_whole, self.root / key, value.to_bytes())
