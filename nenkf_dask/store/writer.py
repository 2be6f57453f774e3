"""The one writer of a store. Results are queued from any thread, and written in batches with ``status`` last."""

import itertools
import json
import os
import shutil
import threading
import uuid
from collections import defaultdict, deque
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import zarr

from nenkf_dask.arrays import Array, named_under
from nenkf_dask.errors import InputError, writing
from nenkf_dask.estimators.interface import FAILED_FILTERS
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.failures import log_of, reason_of
from nenkf_dask.store import layout
from nenkf_dask.store.checkpoints import FALLBACK, MARK, Checkpoints, NaturePieces
from nenkf_dask.store.checksums import CHECKSUM, checksums, mark_of
from nenkf_dask.store.comparison import require_same_experiment
from nenkf_dask.store.contents import Contents, by_chunk
from nenkf_dask.store.damage import find_cut_chunks, lost_runs
from nenkf_dask.store.files import DurableStore, OccupiedError, whole_folder
from nenkf_dask.store.lock import StoreLock
from nenkf_dask.store.logs import Logs
from nenkf_dask.store.metadata import is_store, require_store, stored_attributes
from nenkf_dask.store.provenance import edition_warnings
from nenkf_dask.store.repair import not_continuable, remove_cut_chunks, restore_fixed_parts, restore_metadata
from nenkf_dask.store.status import CHECKSUMS, FINISHED, FORMAT_VERSION, WORK, Status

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


def is_free(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir()))


def require_writable(path: Path) -> None:
    """Refuse a place where no store can be made, without writing anything."""
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"{path} cannot be written: {folder} is not a folder that you may write in.")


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
        doomed = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            target.rename(doomed)
        except PermissionError:  # Windows cannot rename a folder with an open file, such as the lock's.
            self.close()
            target.rename(doomed)
        self.close()
        shutil.rmtree(doomed)


class Writer(LockedStore):
    """A store that is open for results. :meth:`resume` also makes sure that what it shows as finished is there."""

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
        self.losses: list[str] = []  # a sentence for each kind of thing that the store had lost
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

    @classmethod
    def create(cls, path: Path, plan: Plan, replacing: LockedStore | None = None) -> Self:
        """Make an empty store. It appears whole or not at all, in place of an empty folder or of ``replacing``."""
        try:
            with whole_folder(path) as draft:
                layout.create(draft, plan)
                if replacing:
                    replacing.discard()
        except OSError:
            # If a store is there now, another process made it first. Then the lock and the comparison below decide.
            if replacing or not is_store(path):
                raise
            return cls.resume(path, plan)
        return cls(path)

    @classmethod
    def resume(cls, path: Path, plan: Plan) -> Self:
        """Open the store of this same experiment, and repair it."""
        writer = cls(path)
        try:
            require_same_experiment(Contents(path), plan)
            writer.repair(plan)
        except BaseException:
            writer.close()
            raise
        return writer

    def repair(self, plan: Plan) -> None:
        """Restore what the store has lost and its plan knows, and mark the runs that have lost values as pending."""
        with writing(self.path):
            self.losses = restore_fixed_parts(Contents(self.path), plan)
            self._open_group()
            store = Contents(self.path)
            # The status goes first, since a cut chunk is what shows a loss in a store without checksums.
            is_finished = np.isin(self._correct_status(store, plan), FINISHED)
            for name in filter(store.__contains__, layout.variables(plan.variants)):
                find_cut_chunks(store, name, ~is_finished)
                remove_cut_chunks(store, name)
            remove_cut_chunks(store, CHECKSUMS)
            self._take_up_checkpoints(is_finished)
            doubts = json.loads(store.attributes.get("doubts", "[]"))
            if new_doubts := [warning for warning in edition_warnings(plan) if warning not in doubts]:
                layout.consolidate(self.path, doubts=json.dumps(doubts + new_doubts))

    def _correct_status(self, store: Contents, plan: Plan) -> Array:
        """Write the status that the runs really have, and return it as (runs,)."""
        lost = lost_runs(store)
        if len(lost.runs):
            self.losses.append(f"{lost.sentence()} They are computed again.")
        status = lost.status.flatten()
        if not plan.search:
            status[np.repeat(~plan.valid, plan.repeats)] = Status.SKIPPED  # A lost chunk has made them pending.
        corrected = np.flatnonzero(status != store.read("status").ravel())
        remove_cut_chunks(store, "status")
        self._write("status", corrected, status[corrected])
        return status

    def _take_up_checkpoints(self, is_finished: Array) -> None:
        """Keep the checkpoints of the unfinished runs whose history so far is on the disk, and remove the others."""
        for run in sorted(self.checkpoints.runs):
            # An earlier writer may have been killed after it wrote a run's status and before it removed the checkpoint.
            if is_finished[run] or not self._take_up(run, self.checkpoints.load(run)):
                self.checkpoints.remove(np.array([run]))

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

    def failed_filters(self) -> Array:
        """Count the filters that each run, when it last ended, had lost to failures, as (runs,)."""
        if FAILED_FILTERS not in self.group:
            return np.zeros(self.status().size, int)
        return self.group[FAILED_FILTERS][...].ravel()

    def reopen_estimates(self) -> None:
        """Mark the estimates that lost filters to failures as pending, so that the next attempt retries them."""
        runs = np.flatnonzero(self.failed_filters())
        with writing(self.path):
            self._write("status", runs, np.full(len(runs), Status.PENDING))

    def mark(self, runs: Array, status: Status) -> None:
        """Mark runs that have no results as pending or as skipped, at once."""
        self.checkpoints.remove(runs)
        self._write(CHECKSUMS, runs, np.zeros((len(runs), len(self._checked_variables)), CHECKSUM))
        self._write("status", runs, np.full(len(runs), status))

    def rewind_estimates(self, plan: Plan) -> None:
        """Take the estimates that are to be retried back to their fallbacks, or to their start if they have none.

        What marks such a run is changed last, so after an interruption the next call does the same again.
        """
        has_failures = self.failed_filters() > 0
        has_failures[list(self.fallbacks.runs - self.checkpoints.runs)] = True
        runs = np.flatnonzero(has_failures & np.isin(self.status().ravel(), (Status.PENDING, Status.FAILED)))
        if len(runs) == 0:
            return
        self._write("status", runs, np.full(len(runs), Status.PENDING))
        self.checkpoints.remove(runs)
        for run in runs.tolist():
            self._histories.pop(run, None)
            self._take_up(run, self.fallbacks.load(run))
        for name in layout.variables(plan.variants).keys() - {"status", FAILED_FILTERS}:
            self._blank_after_histories(name, runs)
        for run in runs.tolist():
            if run in self._histories and (fallback := self.fallbacks.load(run)):
                self.checkpoints.save(run, fallback)
            else:
                self.fallbacks.remove(np.array([run]))
        self._blank_after_histories(FAILED_FILTERS, runs)

    def _blank_after_histories(self, name: str, runs: Array) -> None:
        """Erase these runs' values of a variable, except those that their checkpoints rest on."""
        array = self.group[name]
        for part in by_chunk(array.chunks, self._runs_shape, runs):
            old = array[part.box][part.places]
            new = np.full_like(old, array.fill_value)
            for row, run in enumerate(runs[part.rows].tolist()):
                if past := self._histories.get(run, {}).get(name):
                    new[row, : past.length] = old[row, : past.length]
            self._write(name, runs[part.rows], new)

    def adopt_fallback(self, run: int, checkpoint: dict[str, Array]) -> None:
        """Keep the fallback of a run that was copied from another store."""
        self.fallbacks.save(run, checkpoint | {MARK: np.array(self._mark)})

    def upgrade(self, plan: Plan) -> None:
        """Add the arrays that a store lacks, in which its runs are blank. Format 1 thereby becomes format 2."""
        if self._checked_variables and all(name in self.group for name in layout.variables(plan.variants)):
            return
        group = zarr.open_group(DurableStore(self.path), mode="r+", use_consolidated=False)
        layout.add_missing_variables(group, plan)
        for array in layout.fixed_arrays(plan).values():
            if array.name not in group:
                layout.add_fixed(group, array)
        # Format 2 never gets checksums, so that the release that wrote it can still continue it, with the same meaning.
        layout.consolidate(self.path, format_version=FORMAT_VERSION if self._checked_variables else 2)
        self._open_group()

    @property
    def difference(self) -> str:
        """Say how compiled code was found to differ from the user's Python, which has run since, or an empty text."""
        return stored_attributes(self.path).get("compiled_difference", "")

    def start_again_in_python(self, plan: Plan, difference: str) -> None:
        """Forget all the runs so far, since compiled code with this difference may have spoilt any of them."""
        with writing(self.path):
            runs = np.flatnonzero(self.status() != Status.SKIPPED)
            self._write("status", runs, np.full(len(runs), Status.PENDING))
            self.checkpoints.remove(runs)
            self.fallbacks.remove(runs)
            self.nature_pieces.remove_all()
            self._histories.clear()
            for name in {*layout.variables(plan.variants), CHECKSUMS} - {"status"}:
                for chunk in (self.path / name).glob("c.*"):
                    chunk.unlink()
            doubts = json.loads(stored_attributes(self.path)["doubts"])
            doubts.append(f"Compiled code differed from your Python, so Python ran instead. {difference}")
            layout.consolidate(self.path, compiled_difference=difference, doubts=json.dumps(doubts))
            self._mark = mark_of(stored_attributes(self.path))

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
        """The checksums (runs,) of a variable. A history counts as it was written, even if it has been lost since."""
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
