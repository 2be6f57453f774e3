"""A store as the figures see it: its grid, its best point and its estimates."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import (
    Best,
    best_point,
    done,
    grid_paths,
    is_twin,
    point_at,
    swept_dimensions,
    values_along,
)
from nenkf_dask.views.wording import point_text

_MOST_SERIES = 5  # A grid with more points than this shows the estimates of only one of them.


@dataclass(frozen=True)
class ScoredCycles:
    """Which cycles a store's scores cover: the experiment's settings of these names, or None where it has none."""

    spinup: int | None
    cycles: int | None


@dataclass(frozen=True)
class Estimates:
    """The final estimates at one point of a store, with an entry per repeat."""

    label: str
    values: dict[str, Array]  # by path
    score: str  # the one that ranks a sweep of plain filters on the same data
    scores: Array
    scored_cycles: ScoredCycles


@dataclass(frozen=True, eq=False)
class Result:
    """A store's dataset, and the name that headings and legends give it."""

    name: str
    dataset: xr.Dataset
    best_over: Sequence[str] = ()  # the paths to tune at each of the other points

    @property
    def offline(self) -> bool:
        """Whether it is an offline fit, which has no runs."""
        return self.dataset.attrs.get("kind") == "offline"

    @cached_property
    def experiment(self) -> dict[str, Any]:
        """The experiment as it ran, with all defaults filled in."""
        return json.loads(self.dataset.attrs["experiment"])

    @cached_property
    def true_values(self) -> dict[str, float]:
        """The nature run's values of the swept and estimated paths."""
        return json.loads(self.dataset.attrs.get("true_values", "{}"))

    @cached_property
    def parameters(self) -> list[str]:
        """The estimated paths."""
        return self.dataset["parameter"].values.tolist() if "estimate" in self.dataset else []

    @cached_property
    def paths(self) -> dict[str, str]:
        """The swept path of each of the grid's dimensions."""
        return {} if self.offline else grid_paths(self.dataset)

    @cached_property
    def swept(self) -> list[str]:
        """The grid's dimensions that have more than one value."""
        return [name for name in self.paths if self.dataset.sizes[name] > 1]

    @cached_property
    def best(self) -> Best | None:
        """The best point of the grid and the sample."""
        return None if self.offline else best_point(self.dataset)

    def has_best(self, *dimensions: str) -> bool:
        """Whether there is a best value along each of these dimensions."""
        paths = [path for name in dimensions for path in values_along(self.dataset, name)]
        return self.best is not None and all(path in self.best.point for path in paths)

    @cached_property
    def focus(self) -> dict[str, int]:
        """The index of the point that slices pass through, and that charts of a single point show.

        It is the best point or, if there is none, the first point with the most runs done.
        """
        if self.best:
            return self.best.index
        counts = done(self.dataset, "status").count("repeat").values
        position = np.unravel_index(counts.argmax(), counts.shape)
        return dict(zip(swept_dimensions(self.dataset), map(int, position), strict=True))

    @property
    def scored_cycles(self) -> ScoredCycles:
        """Which cycles the scores cover."""
        return ScoredCycles(spinup=self.experiment.get("spinup"), cycles=self.experiment.get("cycles"))

    @property
    def focus_text(self) -> str:
        """A sentence that names the point in focus, to end a caption with. It is empty if there is no grid."""
        if self.has_best(*self.focus):
            return f" At the best point, {self.point_text(self.focus)}."
        return f" At {self.point_text(self.focus)}." if self.focus else ""

    def first_finished_run(self) -> xr.Dataset | None:
        """The first repeat that is done at the point in focus."""
        point = self.dataset.isel(self.focus)
        repeats = np.flatnonzero(point["status"].values == Status.DONE)
        return point.isel(repeat=repeats[0]) if len(repeats) else None

    def point_text(self, index: dict[str, int]) -> str:
        """A point's paths and values."""
        return point_text(point_at(self.dataset, index))

    def estimates(self) -> Iterator[Estimates]:
        """The estimates at each point of a small grid, or at the best point of a large one."""
        shape = self.dataset["status"].shape[:-1]
        shown = [self.focus]
        if math.prod(shape) <= _MOST_SERIES:
            shown = [dict(zip(self.focus, index, strict=True)) for index in np.ndindex(shape)]
        for index in shown:
            point = self.dataset.isel(index)
            values = dict(zip(self.parameters, done(point, "estimate").values.T, strict=True))
            label = ", ".join(part for part in (self.name, self.point_text(index)) if part)
            score = "rmse" if is_twin(point) else "log_likelihood"
            scores = done(point, score).values
            if np.isfinite(scores).any():
                yield Estimates(label, values, score, scores, self.scored_cycles)
