"""Read a store's arrays as they are on the disk, whether or not files are lost, and however xarray has saved them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import LocalStore

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.store.metadata import METADATA_FILE, read_metadata, require_store


@dataclass(frozen=True)
class RunsInChunk:
    """Those of a list of runs that lie in one chunk of an array."""

    rows: Array  # their positions in that list
    box: tuple[slice, ...]  # the smallest part of the grid and the repeats that holds them all
    places: tuple[Array, ...]  # their indices within the box, along each of its dimensions


def by_chunk(chunk_shape: tuple[int, ...], shape: tuple[int, ...], runs: Array) -> Iterator[RunsInChunk]:
    """Group ``runs`` by the chunk that they lie in. ``shape`` is that of the grid and the repeats."""
    if len(runs) == 0:
        return
    indices = np.array(np.unravel_index(runs, shape))  # (dimensions, runs)
    chunk_numbers = np.ravel_multi_index(tuple(indices // np.array(chunk_shape[: len(shape)])[:, None]), shape)
    order = np.argsort(chunk_numbers, kind="stable")
    where_chunk_changes = np.flatnonzero(np.diff(chunk_numbers[order])) + 1
    for rows in np.split(order, where_chunk_changes):
        in_chunk = indices[:, rows]
        starts = in_chunk.min(axis=1)
        stops = in_chunk.max(axis=1) + 1
        box = tuple(map(slice, starts.tolist(), stops.tolist()))
        yield RunsInChunk(rows, box, places=tuple(in_chunk - starts[:, None]))


class _Files(LocalStore):
    """A store's files, with other contents for the root's, and without the chunks that are known to be cut."""

    def __init__(self, root: Path, root_file: bytes) -> None:
        super().__init__(root, read_only=True)
        self._root_file = default_buffer_prototype().buffer.from_bytes(root_file)
        self.cut: dict[str, tuple[int, ...]] = {}  # each chunk's index in its array, by its path in the store

    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer | None:
        if key == METADATA_FILE:
            return self._root_file
        return None if key in self.cut else await super().get(key, *arguments, **options)

    def get_sync(self, key: str, **options: Any) -> Buffer | None:
        if key == METADATA_FILE:
            return self._root_file
        return None if key in self.cut else super().get_sync(key, **options)


class Contents:
    """The arrays of a store. A chunk that is cut reads like one that is absent, as the array's fill value.

    A run's number is its position in ``status``, flattened, whichever order the dimensions have there.
    """

    def __init__(self, path: Path) -> None:
        require_store(path)
        self.path = path
        self.metadata = read_metadata(path)
        self.attributes = self.metadata.attributes
        self.files = _Files(path.absolute(), self.metadata.as_root(indent=None))
        self._group = cast(Any, zarr.open_group(self.files, mode="r", zarr_format=3))
        self._arrays: dict[str, Any] = {}  # those that have been opened

    def __contains__(self, name: str) -> bool:
        return self.metadata.nodes.get(name, {}).get("node_type") == "array"

    def array(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"{self.path} lacks the variable {name}. Give the whole store, as the run wrote it.")
        if name not in self._arrays:
            self._arrays[name] = self._group[name]
        return self._arrays[name]

    def dimensions(self, name: str) -> tuple[str, ...]:
        return tuple(self.array(name).metadata.dimension_names or ())

    def own_dimensions(self, name: str) -> tuple[str, ...]:
        return tuple(dimension for dimension in self.dimensions(name) if dimension not in self.dimensions("status"))

    def read(self, name: str, region: tuple[slice, ...] = ()) -> Array:
        """Return an array's values, or those in a region with a slice for each dimension."""
        array = self.array(name)
        region = region or (slice(None),) * array.ndim
        try:
            try:
                return np.asarray(array[region])
            except (RuntimeError, ValueError):  # Zarr's codecs have no error of their own.
                self._hide_cut_chunks(array, region)
                return np.asarray(array[region])
        except OSError as error:
            raise InputError(f"{self.path / name} cannot be read: {error.strerror or error}.") from None

    def _hide_cut_chunks(self, array: Any, region: tuple[slice, ...]) -> None:
        ranges = []
        for part, length, chunk in zip(region, array.shape, array.chunks, strict=True):
            start, stop, _ = part.indices(length)
            ranges.append(range(start // chunk, (stop - 1) // chunk + 1))
        for index in itertools.product(*ranges):
            try:
                array.blocks[index]
            except (RuntimeError, ValueError):
                self.files.cut[f"{array.path}/{array.metadata.encode_chunk_key(index)}"] = index

    def cut_chunks(self, name: str) -> list[tuple[int, ...]]:
        return [index for key, index in self.files.cut.items() if key.startswith(f"{name}/")]

    def of_runs(self, name: str, runs: Array) -> Iterator[tuple[Array, Array]]:
        """Read a variable in these runs, a few at a time. Yield their rows in ``runs``, and values (rows, ...)."""
        array = self.array(name)
        dimensions = self.dimensions(name)
        if not set(self.dimensions("status")) <= set(dimensions):
            raise InputError(f"{self.path}: {name} has no value for each run. Give the store as the run wrote it.")
        axes = [dimensions.index(dimension) for dimension in self.dimensions("status")]
        chunk_shape = tuple(array.chunks[axis] for axis in axes)
        for part in by_chunk(chunk_shape, self.array("status").shape, runs):
            region = [slice(None)] * array.ndim
            for axis, along_axis in zip(axes, part.box, strict=True):
                region[axis] = along_axis
            block = np.moveaxis(self.read(name, tuple(region)), axes, range(len(axes)))
            yield part.rows, block[part.places]
