"""A swept path with its values, whether they come from ``[grid]`` or from ``[sample]``."""

import json
from dataclasses import dataclass
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS
from nenkf_dask.experiment.document.paths import dimension

POINT = "point"  # the dimension of a sample

# These cannot be swept, because the shape of the store depends on them or they are read once for the whole grid.
_FIXED = ("repeats", "score", "grid", "sample", "output", "state", "space", "inputs")
_FIXED_OF_MODELS = ("model.size", "model.time_unit", "truth.model.size")
_FIXED_OBSERVATIONS = ("file", "columns", "error_columns", "station", "simulate", *FILE_OPTIONS)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def require_sweepable(path: str, label: str) -> None:
    """Refuse a path that has to be the same at all points. ``label`` says where it was written."""
    table = path.split(".")[0]
    if path in _FIXED_OF_MODELS or table in _FIXED or path.removeprefix("observations.") in _FIXED_OBSERVATIONS:
        raise InputError(f"{label}: this setting cannot be swept. Run one experiment for each value.", key=path)


@dataclass(frozen=True)
class Axis:
    """Each path of a grid has a dimension of its own in the store, and those of a sample all share one."""

    path: str
    values: list[Any]
    is_sampled: bool = False

    @property
    def name(self) -> str:
        return dimension(self.path)

    @property
    def dimension(self) -> str:
        return POINT if self.is_sampled else self.name

    @property
    def table(self) -> str:
        return "sample" if self.is_sampled else "grid"

    @property
    def numeric(self) -> bool:
        return all(map(is_number, self.values))

    @property
    def labels(self) -> list[Any]:
        """In the store's coordinates, numbers and switches stay as they are, and anything else becomes text."""
        if self.numeric or all(isinstance(value, bool) for value in self.values):
            return self.values
        return [value if isinstance(value, str) else json.dumps(value) for value in self.values]
