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
from nenkf_dask.views import ranking
from nenkf_dask.views.adaptive import Search, at_best_points, searches_of
from nenkf_dask.views.declared_scores import ranked
from nenkf_dask.views.wording import point_text

_MOST_SERIES = 5  # A grid with more points than this shows the estimates of only one of them.


@dataclass(frozen=True)
class Estimates:
    """These are the final estimates at one point of a store, with an entry per repeat."""

    label: str  # in a legend
    values: dict[str, Array]  # by path
    score: str  # the one that ranks a sweep of plain filters on the same data
    scores: Array
    scored_cycles: dict[str, int | None]


@dataclass(frozen=True)
class Reference:
    """Estimates are compared with these values, which are another store's best point or an offline fit."""

    label: str
    values: dict[str, float]  # by path
    offline: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    name: str
    dataset: xr.Dataset
    best_over: Sequence[str] = ()  # the paths to tune at each of the other points
    other_estimates: Sequence[Estimates] = ()  # These and the references come from other stores, by ``pairing``.
    references: Sequence[Reference] = ()
    searches: Sequence[Search] = ()  # of an adaptive sample, whose dataset is then that of the best points

    @classmethod
    def of(cls, name: str, dataset: xr.Dataset, best_over: Sequence[str] = ()) -> "Result":
        dataset = ranked(dataset)
        searches = searches_of(dataset)
        return cls(name, at_best_points(dataset, searches) if searches else dataset, best_over, searches=searches)

    @property
    def score(self) -> str:
        return self.dataset.attrs["score"]

    @property
    def offline(self) -> bool:
        return self.dataset.attrs.get("kind") == "offline"

    @cached_property
    def experiment(self) -> dict[str, Any]:
        return ranking.experiment_of(self.dataset)

    @cached_property
    def true_values(self) -> dict[str, float]:
        return json.loads(self.dataset.attrs.get("true_values", "{}"))

    @cached_property
    def parameters(self) -> list[str]:
        return self.dataset["parameter"].values.tolist() if "estimate" in self.dataset else []

    @cached_property
    def paths(self) -> dict[str, str]:
        return {} if self.offline else ranking.grid_paths(self.dataset)

    @cached_property
    def swept(self) -> list[str]:
        """These are the grid's dimensions that have more than one value."""
        return [name for name in self.paths if self.dataset.sizes[name] > 1]

    @cached_property
    def best(self) -> ranking.Best | None:
        return None if self.offline else ranking.best_point(self.dataset)

    def has_best(self, *dimensions: str) -> bool:
        paths = [path for name in dimensions for path in ranking.values_along(self.dataset, name)]
        return self.best is not None and all(path in self.best.point for path in paths)

    @cached_property
    def focus(self) -> dict[str, int]:
        """This is the index of the point that slices pass through, and that charts of a single point show.

        It is the best point or, if there is none, the first point with the most runs done.
        """
        if self.best:
            return self.best.index
        counts = ranking.done(self.dataset, "status").count("repeat").values
        position = np.unravel_index(counts.argmax(), counts.shape)
        return dict(zip(ranking.swept_dimensions(self.dataset), map(int, position), strict=True))

    @property
    def scored_cycles(self) -> dict[str, int | None]:
        return {key: self.experiment.get(key) for key in ("spinup", "cycles")}

    @property
    def focus_text(self) -> str:
        """This sentence ends a caption, and names the point in focus. It is empty if there is no grid."""
        if self.has_best(*self.focus):
            return f" At the best point, {self.point_text(self.focus)}."
        return self.fixed_text()

    def fixed_text(self, *shown: str) -> str:
        """This sentence says where a chart lies along the dimensions that it does not show, if there are any."""
        fixed = {name: i for name, i in self.focus.items() if name not in shown}
        return f" At {self.point_text(fixed)}." if fixed else ""

    @property
    def best_label(self) -> str:
        return "best so far" if (self.dataset["status"].values == Status.PENDING).any() else "best point"

    @cached_property
    def point(self) -> xr.Dataset:
        return self.dataset.isel(self.focus)

    def first_run_with(self, name: str) -> xr.Dataset | None:
        """Find the first repeat that is done at the point in focus, if the store has this variable."""
        repeats = np.flatnonzero(self.point["status"].values == Status.DONE)
        return self.point.isel(repeat=repeats[0]) if name in self.dataset and len(repeats) else None

    def others_estimating(self, *paths: str) -> list[Estimates]:
        return [estimates for estimates in self.other_estimates if set(paths) <= set(estimates.values)]

    def point_text(self, index: dict[str, int]) -> str:
        return point_text(ranking.point_at(self.dataset, index))

    def estimates(self) -> Iterator[Estimates]:
        """Yield the estimates at each point of a small grid, or at the best point of a large one."""
        is_small = math.prod(self.dataset["status"].shape[:-1]) <= _MOST_SERIES
        for index in ranking.point_indices(self.dataset) if is_small else [self.focus]:
            point = self.dataset.isel(index)
            values = dict(zip(self.parameters, ranking.done(point, "estimate").values.T, strict=True))
            label = ", ".join(part for part in ("estimates", self.name, self.point_text(index)) if part)
            score = "rmse" if ranking.is_twin(point) else "log_likelihood"
            scores = ranking.done(point, score).values
            if np.isfinite(scores).any():
                yield Estimates(label, values, score, scores, self.scored_cycles)
