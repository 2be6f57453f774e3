"""``sample.design = "adaptive"``: a sample whose later points are proposed from the scores of its earlier ones.

Each point of a grid beside it has a *search* of its own. So the sampled values differ along the grid too, and are not
known when the store is made. Until they are, the sample's axes hold stand-ins, on which the experiment is checked.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.faults import invalid
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.design import Design
from nenkf_dask.experiment.sweep.ranges import Span

DEFAULT_BATCH = 8
_FEWEST_FIRST_POINTS = 16
_FEWEST_NEW_REPEATS = 4


def is_adaptive(document: Document) -> bool:
    return lookup(document, "sample.design") == "adaptive"


def new_repeats_of(document: Document) -> int:
    """So many repeats follow the experiment's own, and score the best point again."""
    return max(document["repeats"], _FEWEST_NEW_REPEATS) if is_adaptive(document) else 0


@dataclass(frozen=True)
class AdaptiveSample:
    """The ``spans`` are in the alphabetical order of their paths, which is that of a point's fractions."""

    spans: dict[str, Span]
    points: int
    batch: int
    seed: int

    @classmethod
    def of(cls, document: Document, edition: int) -> "AdaptiveSample":
        table = document["sample"]
        if table.get("batch", 0) > table["points"]:
            raise invalid(
                "sample.batch",
                f"= {table['batch']:,} is more than the sample's {table['points']:,} points. Lower it, or add points.",
            )
        spans = {path: Span.checked(document, "sample.range", path, edition) for path in sorted(table["range"])}
        sample = cls(spans, table["points"], table.get("batch", DEFAULT_BATCH), table.get("seed", 0))
        if sample.points <= sample.first_points:
            raise invalid(
                "sample.points",
                f"= {sample.points:,} leaves nothing to adapt, since the first {sample.first_points:,} points are "
                "spread evenly. Add points, lower sample.batch if that is large, or remove sample.design.",
            )
        if find_spec("optuna") is None:
            raise invalid(
                "sample.design",
                '= "adaptive" needs Optuna. Install it with pip install optuna, or with the extra "search".',
            )
        return sample

    @property
    def first_points(self) -> int:
        """So many points come from a Sobol sequence, before any is proposed. They make whole batches."""
        return self.batch * math.ceil(_FEWEST_FIRST_POINTS / self.batch)

    @property
    def stages(self) -> list[slice]:
        """The points of a stage run side by side, and those of the next are proposed when they have all ended."""
        starts = range(self.first_points, self.points, self.batch)
        return [slice(0, self.first_points), *(slice(start, min(start + self.batch, self.points)) for start in starts)]

    def values_at(self, fractions: Array) -> Array:
        """Turn fractions (points, paths) into the settings' values."""
        return np.column_stack(list(map(Span.sampled_at, self.spans.values(), fractions.T)))

    def fractions_of(self, values: Array) -> Array:
        return np.column_stack(list(map(Span.fractions_of, self.spans.values(), values.T)))


class ProposedDesign(Design):
    """A design in which the sampled paths have the ``values`` (points,), by the numbers of all the design's points."""

    def __init__(self, design: Design, values: Mapping[str, list[Any]]) -> None:
        vars(self).update(vars(design))
        self._values = values
        variants = defaultdict(list)
        for point in range(self.points):
            variants[repr(self.choices_at(point))].append(point)
        self._variants = {points[0]: np.array(points) for points in variants.values()}

    def first_points(self) -> list[int]:
        return list(self._variants)

    def points_of(self, first_point: int) -> Array:
        return self._variants[first_point]

    def choices_at(self, point: int) -> dict[str, Any]:
        choices = super().choices_at(point)
        return choices | {path: values[point] for path, values in self._values.items() if path in choices}

    def continuous_values(self, points: Array) -> Iterator[tuple[Axis, Array]]:
        for axis, values in super().continuous_values(points):
            yield axis, np.array(self._values[axis.path], float)[points] if axis.is_sampled else values
