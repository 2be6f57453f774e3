"""Put results into a store. They are queued from any thread, and written in batches with ``status`` last."""

import itertools
import threading
from collections import defaultdict, deque
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr

from nenkf_dask.arrays import Array, named_under
from nenkf_dask.errors import writing
from nenkf_dask.estimators.interface import FAILED_FILTERS
from nenkf_dask.failures import log_of, reason_of
from nenkf_dask.store.checkpoints import FALLBACK, MARK, Checkpoints, NaturePieces
from nenkf_dask.store.checksums import CHECKSUM, checksums, mark_of
from nenkf_dask.store.contents import Contents, by_chunk
from nenkf_dask.store.files import DurableStore
from nenkf_dask.store.locked_store import LockedStore
from nenkf_dask.store.logs import Logs
from nenkf_dask.store.repair import not_continuable, restore_metadata
from nenkf_dask.store.status import CHECKSUMS, FINISHED, FORMAT_VERSION

_HISTORY = "history."  # A checkpoint has an array of this name and a variable's, for each variable that has a history.


@dataclass(frozen=True)
class Results:
    """Values of some runs, with a row per run. A run's number is ``point * repeats + repeat``.

    A run ends with the results that hold its ``status``. A ``reason`` may go on with a log, which is kept apart.
    """

    runs: Array  # (runs,): their numbers
    values: dict[str, Array]  # by the name of the store's array, each as (runs, ...)
    # By the same names. If the values are only a piece of a history, this is its first index along the axis after runs.
    starts: dict[str, int] = field(default_factory=dict)
    checkpoints: dict[int, dict[str, Array]] = field(default_factory=dict)  # by run
    # By run, the checkpoint from which a retry goes on. It has to be queued before any value that a failure has spoilt.
    fallbacks: dict[int, dict[str, Array]] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        parts = (self.values, *self.checkpoints.values(), *self.fallbacks.values())
        return sum(array.nbytes for arrays in parts for array in arrays.values())


@dataclass(frozen=True)
class _WrittenSoFar:
    """What an unfinished run has written of one variable. Its checkpoint is good only if the store still has that."""

    length: int  # along the first of the dimensions that one run has
    checksum: int

    def extended(self, piece: Array) -> "_WrittenSoFar":
        """Return the history with further entries (length, ...)."""
        total = self.checksum + int(checksums(piece[None], self.length)[0])
        return _WrittenSoFar(self.length + len(piece), total & np.iinfo(CHECKSUM).max)


class ResultWriter(LockedStore):
    """A store that is open for results, and that ties each checkpoint to the values that its run has written."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        path = self.path
        store = Contents(path)
        has_all_parts = store.metadata.has_checksums or store.attributes["format_version"] < FORMAT_VERSION
        if not (self._lock and has_all_parts):
            raise not_continuable(path)
        for pattern in ("*/*.partial", f"{CHECKSUMS}/*.partial"):  # An earlier writer was killed while it wrote these.
            for leftover in path.glob(pattern):
                leftover.unlink()
        with writing(path):
            restore_metadata(store)
        self._open_group()
        self.checkpoints = Checkpoints(self.work)
        self.fallbacks = Checkpoints(self.work, FALLBACK)
        self._logs = Logs(self.work)
        self.nature_pieces = NaturePieces(self.work)
        self._checked_variables = store.array(CHECKSUMS).attrs["variables"] if store.metadata.has_checksums else []
        self._mark = mark_of(store.attributes)
        self._histories: dict[int, dict[str, _WrittenSoFar]] = {}  # of the runs with a checkpoint, by run and variable
        self._runs_shape: tuple[int, ...] = self.group["status"].shape  # the grid's axes, and then the repeats
        self._queue: deque[Results] = deque()
        self._nature_queue: deque[tuple[str, int, dict[str, Array]]] = deque()
        self._bytes_queued = 0  # This and the next only grow, and each is changed by one thread alone.
        self._bytes_written = 0
        self.pause = threading.Lock()  # While another thread holds this, no queued result is written.

    def _open_group(self) -> None:
        self.group = cast(Any, zarr.open_group(DurableStore(self.path), mode="r+", zarr_format=3))

    @property
    def backlog(self) -> int:
        """The backlog is the approximate number of bytes in the queue."""
        return self._bytes_queued - self._bytes_written

    def status(self) -> Array:
        """Return each run's status as it is on the disk, as (points, repeats)."""
        return self.group["status"][...].reshape(-1, self._runs_shape[-1])

    def length(self, name: str) -> int:
        """Return the length of the first dimension that one run has in a variable."""
        return self.group[name].shape[len(self._runs_shape)]

    def read(self, name: str, run: int) -> Array:
        return self.group[name][np.unravel_index(run, self._runs_shape)]

    def put(self, results: Results) -> None:
        """Queue results for the next :meth:`flush`."""
        self._queue.append(results)
        self._bytes_queued += results.nbytes

    def put_nature_piece(self, key: str, first_cycle: int, arrays: dict[str, Array]) -> None:
        self._nature_queue.append((key, first_cycle, arrays))

    def flush(self) -> None:
        """Write what is queued. If the disk refuses, it stays queued, and the store is as consistent as before."""
        queued = list(self._queue)
        assert self._lock is not None
        self._lock.require_held()
        while self._nature_queue:
            self.nature_pieces.save(*self._nature_queue[0])
            self._nature_queue.popleft()
        # A batch ends with each fallback, which has to be saved with the histories as they are at that point.
        ends = [index + 1 for index, results in enumerate(queued) if results.fallbacks]
        with self.pause:
            for start, stop in itertools.pairwise([0, *ends, len(queued)]):
                self._write_batch(queued[start:stop])

    def _write_batch(self, batch: list[Results]) -> None:
        """Write the results at the head of the queue, and take them off it."""
        self._write_values(batch)
        self._extend_histories(batch)
        self._write_status(batch)
        self._update_fallbacks(batch)
        self._update_checkpoints(batch)
        for _ in batch:
            self._queue.popleft()
        self._bytes_written += sum(results.nbytes for results in batch)

    def _write_values(self, batch: list[Results]) -> None:
        """Write all but ``status``. The values that go to the same place within their runs are written together."""
        by_place: dict[tuple[str, int, tuple[int, ...]], list[Results]] = defaultdict(list)
        for results in batch:
            for name, values in results.values.items():
                if name != "status":
                    by_place[name, results.starts.get(name, 0), values.shape[1:]].append(results)
        for (name, start, _), together in by_place.items():
            runs = np.concatenate([results.runs for results in together])
            values = np.concatenate([results.values[name] for results in together])
            if name == "reason":
                values = self._put_logs_aside(runs, values)
            self._write(name, runs, values, start)

    def _put_logs_aside(self, runs: Array, failures: Array) -> Array:
        """Replace each run's log by the one in its text, and return the short reasons."""
        texts = failures.tolist()
        for run, text in zip(runs.tolist(), texts, strict=True):
            self._logs.replace(run, log_of(text))
        return np.array([reason_of(text) for text in texts], object)

    def _write_status(self, batch: list[Results]) -> None:
        """Write the checksums and then ``status``, so that a run that it shows as ended has all its results."""
        ending = [results for results in batch if "status" in results.values and len(results.runs)]
        if not ending:
            return
        runs = np.concatenate([results.runs for results in ending])
        status = np.concatenate([results.values["status"] for results in ending])
        if self._checked_variables:
            sums = np.zeros((len(runs), len(self._checked_variables)), CHECKSUM)
            for column, name in enumerate(self._checked_variables):
                sums[:, column] = checksums(status) + self._mark if name == "status" else self._checksums(name, runs)
            self._write(CHECKSUMS, runs, sums)
        self._write("status", runs, status)

    def _checksums(self, name: str, runs: Array) -> Array:
        """Return a variable's checksums (runs,). A history counts as it was written, even if it was lost since."""
        array = self.group[name]
        sums = np.zeros(len(runs), np.int64)
        for part in by_chunk(array.chunks, self._runs_shape, runs):
            values = array[part.box][part.places]
            sums[part.rows] = checksums(values)
            for index in np.flatnonzero(np.isin(runs[part.rows], list(self._histories))):
                if past := self._histories[runs[part.rows[index]]].get(name):
                    sums[part.rows[index]] = past.extended(values[index, past.length :]).checksum
        return sums

    def _history(self, name: str, run: int, length: int) -> _WrittenSoFar:
        index = (*np.unravel_index(run, self._runs_shape), slice(length))
        return _WrittenSoFar(0, 0).extended(self.group[name][index]) if length else _WrittenSoFar(0, 0)

    def _extend_histories(self, batch: list[Results]) -> None:
        """Add the new pieces to the histories of the runs that have a checkpoint."""
        for results in batch:
            for run in (*results.checkpoints, *results.fallbacks):
                self._histories.setdefault(run, {})
            for row in np.flatnonzero(np.isin(results.runs, list(self._histories))):
                run = int(results.runs[row])
                for name, values in results.values.items():
                    if values.ndim > 1:
                        start = results.starts.get(name, 0)
                        past = self._histories[run].get(name)
                        if past is None or past.length != start:
                            past = self._history(name, run, start)
                        self._histories[run][name] = past.extended(values[row].astype(self.group[name].dtype))

    def _write(self, name: str, runs: Array, values: Array, start: int = 0) -> None:
        """Write ``values`` (runs, ...) from ``start`` on along the axis after runs, with one write for each chunk."""
        array = self.group[name]
        within_run = [slice(length) for length in values.shape[1:]]
        if start:
            within_run[0] = slice(start, start + values.shape[1])
        for part in by_chunk(array.chunks, self._runs_shape, runs):
            region = (*part.box, *within_run)
            block = array[region]
            block[part.places] = values[part.rows]
            with array.store.whole_writes():
                array[region] = block

    def _with_histories(self, run: int, checkpoint: dict[str, Array]) -> dict[str, Array]:
        """Add what ties a checkpoint to this store, and to the run's values so far."""
        histories = {_HISTORY + name: np.array(astuple(past)) for name, past in self._histories[run].items()}
        return checkpoint | histories | {MARK: np.array(self._mark)}

    def _take_up(self, run: int, checkpoint: dict[str, Array] | None) -> bool:
        """Go on with a checkpoint's histories, if it is this store's and they are on the disk. Say whether it is so."""
        if not checkpoint or checkpoint.get(MARK, self._mark) != self._mark:  # An earlier release wrote no mark.
            return False
        stored = named_under(_HISTORY, checkpoint)
        histories = {name: _WrittenSoFar(*numbers.tolist()) for name, numbers in stored.items()}
        if any(self._history(name, run, past.length) != past for name, past in histories.items()):
            return False
        self._histories[run] = histories
        return True

    def _update_fallbacks(self, batch: list[Results]) -> None:
        """Save the new fallbacks, and remove those of the runs that have ended with no failure."""
        for results in batch:
            for run, checkpoint in results.fallbacks.items():
                self.fallbacks.save(run, self._with_histories(run, checkpoint))
            if "status" in results.values:
                is_clean = np.isin(results.values["status"], FINISHED) & (results.values.get(FAILED_FILTERS, 0) == 0)
                self.fallbacks.remove(results.runs[is_clean])

    def _update_checkpoints(self, batch: list[Results]) -> None:
        """Save the latest checkpoint of each run that goes on, and remove those of the runs that have ended."""
        latest: dict[int, dict[str, Array]] = {}
        ended: list[int] = []
        for results in batch:
            latest |= results.checkpoints
            if "status" in results.values:
                ended += results.runs.tolist()
        for run in set(latest).difference(ended):
            self.checkpoints.save(run, self._with_histories(run, latest[run]))
        for run in self._histories.keys() & ended:
            del self._histories[run]
        self.checkpoints.remove(np.array(ended, np.intp))
