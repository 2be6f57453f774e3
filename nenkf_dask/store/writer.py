"""The one writer of a store. It makes the store or takes it up again, and decides which runs are still to be done.

``results.py`` has the part that writes their results.
"""

import json
from pathlib import Path
from typing import Self

import numpy as np
import zarr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import writing
from nenkf_dask.estimators.interface import FAILED_FILTERS
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.store import layout
from nenkf_dask.store.checkpoints import MARK
from nenkf_dask.store.checksums import CHECKSUM, mark_of
from nenkf_dask.store.comparison import require_same_experiment
from nenkf_dask.store.contents import Contents, by_chunk
from nenkf_dask.store.damage import find_cut_chunks, lost_runs
from nenkf_dask.store.files import DurableStore, whole_folder
from nenkf_dask.store.locked_store import LockedStore
from nenkf_dask.store.metadata import is_store, stored_attributes
from nenkf_dask.store.provenance import edition_warnings
from nenkf_dask.store.repair import remove_cut_chunks, restore_fixed_parts
from nenkf_dask.store.results import ResultWriter
from nenkf_dask.store.status import CHECKSUMS, FINISHED, FORMAT_VERSION, Status


class Writer(ResultWriter):
    """A store that is open for a plan's runs. :meth:`resume` makes sure that what it shows as finished is there."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.losses: list[str] = []  # a sentence for each kind of thing that the store had lost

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

    def failed_filters(self) -> Array:
        """Count the filters that each run, when it last ended, had lost to failures, as (runs,)."""
        if FAILED_FILTERS not in self.group:
            return np.zeros(self.status().size, int)
        return self.group[FAILED_FILTERS][...].ravel()

    def reopen_estimates(self) -> None:
        """Mark the estimates that lost filters to failures as pending, so that the next attempt retries them."""
        runs = np.flatnonzero(self.failed_filters())
        with writing(self.path):
            self._set_status(runs, Status.PENDING)

    def mark(self, runs: Array, status: Status) -> None:
        """Mark runs that have no results as pending or as skipped, at once."""
        self.checkpoints.remove(runs)
        self._write(CHECKSUMS, runs, np.zeros((len(runs), len(self._checked_variables)), CHECKSUM))
        self._set_status(runs, status)

    def _set_status(self, runs: Array, status: Status) -> None:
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
        self._set_status(runs, Status.PENDING)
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
            self._set_status(runs, Status.PENDING)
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
