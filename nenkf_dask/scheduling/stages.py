"""The stages of a job, each of which runs to its end before the next is known. Only an adaptive sample has several.

The store alone says what comes next. A batch's points are written before its runs begin, so a job that was killed goes
on with the same points, even under another version of Optuna.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import writing
from nenkf_dask.experiment.document.score_names import declaration, loss_sign, split_element
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.sweep.sample import sobol
from nenkf_dask.isolation import temporary_process
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import FINISHED, Status
from nenkf_dask.store.writer import Writer
from nenkf_dask.strategies.adaptive import losses_of, propose

_NO_COVARIANCE = "The noise's settings make no covariance matrix."


@dataclass(frozen=True)
class Stage:
    plan: Plan
    runs: Array | bool = True  # a mask (points, repeats) of those that belong to it


def stages_of(plan: Plan, writer: Writer) -> Iterator[Stage]:
    """The caller runs each stage, and writes its results, before it asks for the next."""
    return _Searches(plan, writer).stages() if plan.adaptive else iter([Stage(plan)])


class _Searches:
    """The searches of an adaptive sample. The arrays here begin with the axes (searches, points of a search)."""

    def __init__(self, plan: Plan, writer: Writer) -> None:
        assert plan.adaptive is not None
        self._plan = plan
        self._writer = writer
        self._sample = plan.adaptive
        self._shape = (plan.points // self._sample.points, self._sample.points, plan.repeats)
        self._numbers = np.arange(plan.points * plan.repeats).reshape(self._shape)  # of the runs
        self._is_new_repeat = np.arange(plan.repeats) >= plan.repeats_per_point
        names = {axis.path: axis.name for axis in plan.axes}
        self._names = [names[path] for path in self._sample.spans]
        # Every repeat of a point has its values, unless they are lost or yet to be proposed. Then they are NaN.
        self._values = np.stack([np.fmax.reduce(self._read(name), axis=-1) for name in self._names], axis=-1)

    def stages(self) -> Iterator[Stage]:
        for points in self._sample.stages:
            runs = np.zeros(self._shape, bool)
            runs[:, points] = ~self._is_new_repeat
            if not np.isin(self._read("status")[runs], FINISHED).all():
                self._await_new_repeats(~self._plan.skipped.reshape(self._shape))
                self._propose(points)
                yield self._stage(runs)

        losses = self._losses()
        is_best = np.arange(self._sample.points) == losses.argmin(axis=1, keepdims=True)
        runs = (is_best & np.isfinite(losses))[..., None] & self._is_new_repeat
        self._await_new_repeats(runs)
        yield self._stage(runs)

    def _read(self, name: str) -> Array:
        """Return a variable, or an element of a score, as (searches, points, repeats)."""
        name, label = split_element(name)
        values = self._writer.group[name][...]
        if label:
            (dimension,) = declaration(name).dimensions
            values = values[..., list(map(str, self._plan.variants[0].system.labels[dimension])).index(label)]
        return values.reshape(self._shape)

    def _losses(self) -> Array:
        own = ~self._is_new_repeat
        score = self._plan.ranking_score
        return losses_of(self._read(score)[..., own], self._read("status")[..., own] == Status.DONE, loss_sign(score))

    def _await_new_repeats(self, wanted: Array) -> None:
        """Make the ``wanted`` runs of the new repeats pending, and then skip those of the others that are pending."""
        status = self._read("status")
        with writing(self._writer.path):
            added = self._is_new_repeat & wanted & (status == Status.SKIPPED)
            self._writer.mark(self._numbers[added], Status.PENDING)
            dropped = self._is_new_repeat & ~wanted & (status == Status.PENDING)
            self._writer.mark(self._numbers[dropped], Status.SKIPPED)

    def _propose(self, points: slice) -> None:
        """Give values to those of these points that have none. A search that has nothing to go by spreads them."""
        sample = self._sample
        earlier = slice(points.start)
        is_missing = np.isnan(self._values[:, points]).any(axis=-1)
        self._writer.checkpoints.remove(self._numbers[:, points][is_missing].ravel())
        for values, losses, own_missing in zip(self._values, self._losses(), is_missing, strict=True):
            if not own_missing.any():
                continue
            if np.isfinite(losses[earlier]).any():
                count = points.stop - points.start
                fractions = propose(sample.fractions_of(values[earlier]), losses[earlier], count, sample.seed)
            else:
                fractions = sobol(points.stop, len(sample.spans), sample.seed)[points]
            values[points][own_missing] = sample.values_at(fractions)[own_missing]

    def _stage(self, runs: Array) -> Stage:
        """Write the points that are known, and end those of the runs that cannot be made."""
        with temporary_process():  # An operator may have to be tried at a new point.
            plan = self._plan.with_proposed(self._values.reshape(self._plan.points, -1))
        for name, values in zip(self._names, np.moveaxis(self._values, -1, 0), strict=True):
            of_runs = np.broadcast_to(values[..., None], self._shape)
            is_unwritten = ~np.isnan(of_runs) & (self._read(name) != of_runs)
            self._writer.put(Results(self._numbers[is_unwritten], {name: of_runs[is_unwritten]}))
        impossible = self._numbers[runs & ~plan.valid.reshape(*self._shape[:2], 1)]
        ending = {"status": np.full(len(impossible), Status.DIVERGED, np.int8)}
        self._writer.put(Results(impossible, ending | {"reason": np.full(len(impossible), _NO_COVARIANCE, object)}))
        with writing(self._writer.path):
            self._writer.flush()
        return Stage(plan, runs.reshape(plan.points, plan.repeats))
