"""The one writer of a store. Results are queued from any thread, and written in batches with ``status`` last."""

import os
import shutil
import uuid
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import zarr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.plan import Plan
from nenkf_dask.store import layout
from nenkf_dask.store.checkpoints import Checkpoints, NaturePieces
from nenkf_dask.store.files import DurableStore, whole_folder
from nenkf_dask.store.lock import StoreLock
from nenkf_dask.store.provenance import comparable, differences, require_same_methods, stored_experiment
from nenkf_dask.store.reading import format_version, require_store
from nenkf_dask.store.status import FORMAT_VERSION, Status


@dataclass(frozen=True)
class Results:
    """Values of some runs, with a row per run. A run's number is ``point * repeats + repeat``.

    A run ends with the results that hold its ``status``.
    """

    runs: Array  # (runs,): their numbers
    values: dict[str, Array]  # by the name of the store's array, each as (runs, ...)
    # By the same names. If the values are only a piece of a history, this is its first index along the axis after runs.
    starts: dict[str, int] = field(default_factory=dict)
    checkpoints: dict[int, dict[str, Array]] = field(default_factory=dict)  # by run

    @property
    def nbytes(self) -> int:
        """Of all its arrays."""
        return sum(array.nbytes for arrays in (self.values, *self.checkpoints.values()) for array in arrays.values())


@dataclass(frozen=True)
class _Destination:
    """Where values go within each of their runs. Those with the same destination are written together."""

    name: str  # of the store's array
    start: int  # along the first of the dimensions that one run has
    shape: tuple[int, ...]  # of one run's values

    @property
    def slices(self) -> tuple[slice, ...]:
        """The same as an index into one run."""
        slices = []
        for axis, length in enumerate(self.shape):
            start = self.start if axis == 0 else 0
            slices.append(slice(start, start + length))
        return tuple(slices)


@dataclass(frozen=True)
class RunsInChunk:
    """Those of a list of runs that lie in one chunk of an array."""

    rows: Array  # their positions in that list
    box: tuple[slice, ...]  # the smallest part of the grid and the repeats that holds them all
    places: tuple[Array, ...]  # their indices within the box, along each of its dimensions


def is_free(path: Path) -> bool:
    """Whether a new store would overwrite nothing."""
    return not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir()))


def require_writable(path: Path) -> None:
    """Refuse a place where no store can be made, without writing anything."""
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"{path} cannot be written: {folder} is not a folder that you may write in.")


class Writer:
    """An existing store, locked."""

    def __init__(self, path: Path) -> None:
        if format_version(path) is None and not is_free(path):
            raise InputError(f"{path} exists and is not a store of nenkf-dask. Choose another --out.")
        require_store(path)
        self.path = path
        self.work = path / layout.WORK
        if not self.work.is_dir():
            raise InputError(f"{path} holds other results than those of an experiment. Choose another --out.")
        self._lock = StoreLock(path, self.work)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        path = self.path
        for leftover in path.glob("*/*.partial"):  # An earlier writer was killed while it wrote these.
            leftover.unlink()
        self.group = cast(Any, zarr.open_group(DurableStore(path), mode="r+"))
        self.checkpoints = Checkpoints(self.work)
        self.nature_pieces = NaturePieces(self.work)
        self._runs_shape: tuple[int, ...] = self.group["status"].shape  # the grid's axes, and then the repeats
        if self.checkpoints.runs:
            # An earlier writer may have been killed after it wrote a run's status and before it removed the checkpoint.
            finished = np.isin(self.status(), (Status.DONE, Status.DIVERGED))
            self.checkpoints.remove(np.flatnonzero(finished))
        self._queue: deque[Results] = deque()
        self._nature_queue: deque[tuple[str, int, dict[str, Array]]] = deque()
        self._bytes_queued = 0  # This and the next only grow, and each is changed by one thread alone.
        self._bytes_written = 0

    @property
    def backlog(self) -> int:
        """About how many bytes are queued."""
        return self._bytes_queued - self._bytes_written

    @classmethod
    def create(cls, path: Path, plan: Plan) -> Self:
        """Make an empty store. It appears whole or not at all, and replaces nothing but an empty folder."""
        try:
            with whole_folder(path) as draft:
                layout.create(draft, plan)
        except OSError:
            # If a store is there now, another process made it first. Then the lock and the comparison below decide.
            if format_version(path) is None:
                raise
        return cls.resume(path, plan)

    @classmethod
    def resume(cls, path: Path, plan: Plan) -> Self:
        """Open the store of this same experiment."""
        writer = cls(path)
        try:
            writer._require_experiment(plan)
        except InputError:
            writer.close()
            raise
        return writer

    def _require_experiment(self, plan: Plan) -> None:
        path = self.path
        document, inputs = stored_experiment(self.group)
        lines = differences(comparable(document, inputs), comparable(plan.resolved, plan.inputs))
        if lines:
            raise InputError(
                "\n".join([f"{path} holds a different experiment:", *lines])
                + f"\nChoose another --out (with --reuse {path} if only points or repeats grew), or add --overwrite."
            )
        require_same_methods(self.group, plan, path)

    def upgrade(self, plan: Plan) -> None:
        """Bring an earlier release's store to today's format. Its runs read as NaN in the arrays that are added."""
        has_added = layout.add_missing_variables(zarr.open_group(self.path, mode="r+"), plan)
        if has_added:
            layout.consolidate(self.path)
            self.group = cast(Any, zarr.open_group(DurableStore(self.path), mode="r+"))
        if format_version(self.path) != FORMAT_VERSION:
            layout.set_attribute(self.group, "format_version", FORMAT_VERSION)

    def close(self) -> None:
        """Give up the lock. What is still queued is not written."""
        self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def discard(self) -> None:
        """Delete the store, and close it. It is renamed first, so that no half-deleted store is ever at its path."""
        target = self.path.resolve()
        doomed = target.rename(target.with_name(f".{uuid.uuid4().hex}.partial"))
        self.close()
        shutil.rmtree(doomed)

    def status(self) -> Array:
        """Each run's status as it is on the disk, as (points, repeats)."""
        return self.group["status"][...].reshape(-1, self._runs_shape[-1])

    def read(self, name: str, run: int) -> Array:
        """One run's values as they are on the disk."""
        return self.group[name][np.unravel_index(run, self._runs_shape)]

    def put(self, results: Results) -> None:
        """Queue results for the next :meth:`flush`."""
        self._queue.append(results)
        self._bytes_queued += results.nbytes

    def put_nature_piece(self, key: str, first_cycle: int, arrays: dict[str, Array]) -> None:
        """Queue a piece of a long nature run."""
        self._nature_queue.append((key, first_cycle, arrays))

    def flush(self) -> None:
        """Write what is queued. If the disk refuses, it stays queued, and the store is as sound as before."""
        batch = list(self._queue)
        self._lock.require_held()
        while self._nature_queue:
            self.nature_pieces.save(*self._nature_queue[0])
            self._nature_queue.popleft()
        self._write_values(batch)
        self._update_checkpoints(batch)
        for _ in batch:
            self._queue.popleft()
        self._bytes_written += sum(results.nbytes for results in batch)

    def _write_values(self, batch: list[Results]) -> None:
        """Write ``status`` last, so that a run that it shows as ended has all its results on the disk."""
        by_destination: dict[_Destination, list[Results]] = defaultdict(list)
        for results in batch:
            for name, values in results.values.items():
                destination = _Destination(name, results.starts.get(name, 0), values.shape[1:])
                by_destination[destination].append(results)
        for destination in sorted(by_destination, key=lambda destination: destination.name == "status"):
            together = by_destination[destination]
            runs = np.concatenate([results.runs for results in together])
            values = np.concatenate([results.values[destination.name] for results in together])
            self._write(destination, runs, values)

    def _write(self, destination: _Destination, runs: Array, values: Array) -> None:
        """Write ``values`` (runs, ...), with one read and one write for the runs of each chunk."""
        array = self.group[destination.name]
        for part in by_chunk(array, self._runs_shape, runs):
            region = part.box + destination.slices
            block = array[region]
            block[part.places] = values[part.rows]
            with array.store.whole_writes():
                array[region] = block

    def _update_checkpoints(self, batch: list[Results]) -> None:
        """Save the latest checkpoint of each run that goes on, and remove those of the runs that have ended."""
        latest: dict[int, dict[str, Array]] = {}
        ended: list[int] = []
        for results in batch:
            latest |= results.checkpoints
            if "status" in results.values:
                ended += results.runs.tolist()
        for run in set(latest).difference(ended):
            self.checkpoints.save(run, latest[run])
        self.checkpoints.remove(np.array(ended, np.intp))


def by_chunk(array: Any, shape: tuple[int, ...], runs: Array) -> Iterator[RunsInChunk]:
    """Group ``runs`` by the chunk of a Zarr array that they lie in. ``shape`` is that of the grid and the repeats."""
    if len(runs) == 0:
        return
    indices = np.array(np.unravel_index(runs, shape))  # (dimensions, runs)
    chunk_shape = np.array(array.chunks[: len(shape)])
    chunk_numbers = np.ravel_multi_index(tuple(indices // chunk_shape[:, None]), shape)
    order = np.argsort(chunk_numbers, kind="stable")
    where_chunk_changes = np.flatnonzero(np.diff(chunk_numbers[order])) + 1
    for rows in np.split(order, where_chunk_changes):
        in_chunk = indices[:, rows]
        starts = in_chunk.min(axis=1)
        stops = in_chunk.max(axis=1) + 1
        box = tuple(map(slice, starts.tolist(), stops.tolist()))
        yield RunsInChunk(rows, box, places=tuple(in_chunk - starts[:, None]))
