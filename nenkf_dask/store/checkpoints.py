"""The state of the runs that are under way, in files of plain arrays that hold no pickle."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.store.files import write_whole
from nenkf_dask.store.format1 import upgraded_checkpoint

MARK = "mark_of_store"  # the name of an array in each checkpoint
FALLBACK = "fallback"  # the kind of checkpoint that has an estimate's last state before its first failure


def _plain(array: Array) -> Array:
    """Turn an array of objects into one of bytes or of texts, which needs no pickle."""
    if array.dtype != object:
        return array
    return array.astype(bytes if isinstance(array.flat[0], bytes) else str)


def _save(file: Path, arrays: dict[str, Array]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **{name: _plain(array) for name, array in arrays.items()})  # type: ignore[arg-type]
    write_whole(file, buffer.getvalue())


def _load(file: Path) -> dict[str, Array] | None:
    try:
        with np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


class Checkpoints:
    """The checkpoints in one folder: a file for each run, whose name begins with ``kind``."""

    def __init__(self, folder: Path, kind: str = "run") -> None:
        self._folder = folder
        self._kind = kind
        self.runs = {int(file.stem.removeprefix(f"{kind}-")) for file in folder.glob(f"{kind}-*.npz")}

    def _file(self, run: int) -> Path:
        return self._folder / f"{self._kind}-{run}.npz"

    def save(self, run: int, arrays: dict[str, Array]) -> None:
        _save(self._file(run), arrays)
        self.runs.add(run)

    def load(self, run: int) -> dict[str, Array] | None:
        """Return a run's checkpoint, or None if it has none that can be read. The run then starts again."""
        arrays = _load(self._file(run))
        return arrays and upgraded_checkpoint(arrays)

    def remove(self, runs: Array) -> None:
        for run in self.runs.intersection(runs.tolist()):
            self._file(run).unlink(missing_ok=True)
            self.runs.discard(run)


class NaturePieces:
    """The pieces of long nature runs in one folder. Each has ``states`` (cycles, variables) among its arrays."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _file(self, key: str, first_cycle: int) -> Path:
        return self._folder / f"nature-{key}-{first_cycle}.npz"

    def save(self, key: str, first_cycle: int, arrays: dict[str, Array]) -> None:
        _save(self._file(key, first_cycle), arrays)

    def load(self, key: str) -> Iterator[dict[str, Array]]:
        """Return the pieces from the first cycle on, for as long as each follows the one before."""
        cycle = 0
        while arrays := _load(self._file(key, cycle)):
            yield arrays
            cycle += len(arrays["states"])

    def remove_all(self) -> None:
        for file in self._folder.glob("nature-*.npz"):
            file.unlink(missing_ok=True)
