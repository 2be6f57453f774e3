"""A grid search around a stored estimate, which moves until its best point is interior.

The lattice passes through the estimate, so the estimate's score and the best point's come from the same repeats. Its
store is an ordinary grid over the box that the search has touched, in which the points that were not needed are marked
as skipped. The store alone says what comes next, so a stopped search goes on like any run.

A *position* is a point of the lattice, as a whole number of steps from the estimate along each searched parameter.
"""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, RunError, writing
from nenkf_dask.session import Session
from nenkf_dask.store.files import OccupiedError, is_free, require_writable
from nenkf_dask.store.layout import consolidate
from nenkf_dask.store.metadata import stored_attributes, stored_edition
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.results import Results
from nenkf_dask.store.reuse import Reuse
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Writer
from nenkf_dask.studies.lattice import Lattice
from nenkf_dask.views.declared_scores import ranked
from nenkf_dask.views.ranking import best_point, done

_MOST_MOVES = 200


class Search:
    def __init__(self, session: Session, lattice: Lattice, out: Path) -> None:
        self._session = session
        edition = stored_edition(out) or lattice.inputs.edition
        self._lattice = replace(lattice, inputs=replace(lattice.inputs, edition=edition))
        self._out = out
        # A copy of the store on a wider grid is made here, and then replaces it.
        self._wider_copy = out.resolve().with_name(f".{out.resolve().name}.next")
        self._asked: set[tuple[int, ...]] = set()  # the positions that the search has wanted, valid or not
        one_step = np.ones(len(lattice.steps), int)
        self._set_box(-one_step, one_step)

    def _set_box(self, low: Array, high: Array) -> None:
        """Let the grid span the positions from ``low`` to ``high``, both included."""
        self._plan = self._lattice.plan(low, high)
        self._low = low
        self._high = high
        self._box_shape = tuple(high - low + 1)

    def run(self) -> None:
        """Search until the best point's neighbours are all known."""
        with writing(self._out):
            self._writer = self._open()
            try:
                self._session.warn_about(self._plan, self._writer)
                self._move()
            finally:
                self._writer.close()

    def _open(self) -> Writer:
        """Create the store, or open that of a stopped search and take up its box."""
        if is_free(self._out) and self._wider_copy.exists():
            # The search was stopped after it had discarded the old store and before the copy had taken its place.
            self._wider_copy.rename(self._out.resolve())
        if is_free(self._out):
            require_writable(self._out)
            self._session.connect()
            return Writer.create(self._out, self._plan)

        lattice = self._lattice
        with Writer(self._out):
            attributes = stored_attributes(self._out)
            stored = json.loads(attributes.get("refine", "{}"))
            if stored.get("estimate") != lattice.centre or stored.get("steps") != lattice.steps:
                raise OccupiedError(f"{self._out} is not a search around this estimate with this step.")
            grid = json.loads(attributes["experiment"])["grid"]
        low = np.array([-grid[path].index(value) for path, value in lattice.centre.items()])
        lengths = np.array([len(grid[path]) for path in lattice.centre])
        self._set_box(low, low + lengths - 1)
        return Writer.resume(self._out, self._plan)

    def _move(self) -> None:
        """Run the neighbours of a position and go to the best point, again and again, starting from the estimate."""
        position = np.zeros_like(self._low)
        self._ask_around(position)
        for _ in range(_MOST_MOVES):
            self._session.finish(self._plan, self._writer)
            position = self._best(position)
            is_on_edge = (position == self._low).any() or (position == self._high).any()
            if is_on_edge:
                self._widen(np.minimum(self._low, position - 1), np.maximum(self._high, position + 1))
            has_new_runs = self._ask_around(position)
            if not has_new_runs:
                is_valid = self._plan.valid[self._point_numbers(np.array(list(self._asked)))]
                record = {**(self._plan.search or {}), "outside": int(np.count_nonzero(~is_valid))}
                consolidate(self._out, refine=json.dumps(record))
                return
        raise RunError(f"The best point is still moving after {_MOST_MOVES} moves. A larger --step gets farther.")

    def _best(self, current: Array) -> Array:
        """Return the position of the best point so far.

        In a tie it is the ``current`` one. Otherwise a setting with no effect would lead the search on forever.
        """
        dataset = ranked(open_store(self._out, is_checked=True))
        best = best_point(dataset)
        if best is None:
            raise RunError(f"Every point of {self._out} has a run that diverged or failed. Try a larger --step.")
        mean_scores = done(dataset, dataset.attrs["score"]).mean("repeat", skipna=False)
        scores = mean_scores.values.reshape(self._box_shape)
        # The searched parameters are the grid's first axes. The others have one value each.
        best_index = np.array(list(best.index.values())[: len(current)])
        is_tie = scores[tuple(current - self._low)] == scores[tuple(best_index)]
        return current if is_tie else self._low + best_index

    def _point_numbers(self, positions: Array) -> Array:
        return np.ravel_multi_index(tuple((positions - self._low).T), self._box_shape)

    def _ask_around(self, position: Array) -> bool:
        """Mark the runs at and around a position as pending, if valid and unknown. Returns whether there are any."""
        offsets = np.array(list(itertools.product((-1, 0, 1), repeat=len(position))))
        positions = position + offsets
        points = self._point_numbers(positions)
        valid_points = points[self._plan.valid[points]]
        repeats = self._plan.repeats
        runs = (valid_points[:, None] * repeats + np.arange(repeats)).ravel()
        new_runs = runs[self._writer.status().ravel()[runs] == Status.SKIPPED]
        self._writer.put(Results(new_runs, {"status": np.full(len(new_runs), Status.PENDING, np.int8)}))
        self._writer.flush()
        self._asked.update(map(tuple, positions))
        return len(new_runs) > 0

    def _widen(self, low: Array, high: Array) -> None:
        """Replace the store by a copy whose grid spans the positions from ``low`` to ``high``."""
        try:
            self._set_box(low, high)
        except InputError as error:
            raise RunError(f"The search has outgrown its store. {error}") from None
        shutil.rmtree(self._wider_copy, ignore_errors=True)
        with Writer.create(self._wider_copy, self._plan) as wider:
            Reuse(self._out, self._plan).copy_to(wider, with_failed=True)
        target = self._out.resolve()
        self._writer.discard()
        self._wider_copy.rename(target)
        self._writer = Writer(self._out)
