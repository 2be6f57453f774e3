"""The range of one setting, over which a grid spreads its values evenly and a sample spreads its points."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.faults import invalid
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.experiment.sweep.varied_paths import is_count, is_written_whole

# Values are rounded to this many digits, so that a point can be typed as it is printed, and is the same on any machine.
_DIGITS = 6

_KEYS_OF_ENDS = {"grid": ("start", "stop"), "sample.range": ("lower", "upper")}


@dataclass(frozen=True)
class Span:
    """A span holds the numbers from ``lower`` to ``upper``, both included."""

    lower: float
    upper: float
    is_logarithmic: bool
    is_whole: bool

    @classmethod
    def checked(cls, document: Document, table: str, path: str, edition: int) -> Self:
        label = f"{table}.{path}"
        entry = lookup(document, table)[path]
        lower_key, upper_key = _KEYS_OF_ENDS[table]
        lower = entry[lower_key]
        upper = entry[upper_key]
        is_logarithmic = entry.get("log", False)
        if lower == upper:
            raise invalid(label, f"is empty, since {lower_key} and {upper_key} are both {lower}. Move them apart.")
        if lower > upper:
            raise invalid(label, f"is reversed: {lower_key} = {lower} is above {upper_key} = {upper}. Swap them.")
        if is_logarithmic and lower <= 0:
            raise invalid(
                label,
                f"is logarithmic, so it cannot reach 0, but {lower_key} is {lower}. "
                f"Raise {lower_key} above 0, or remove log = true.",
            )
        if not math.isfinite(upper - lower):
            raise invalid(label, "is too wide to compute with. Narrow it.")
        has_whole_ends = _has_whole_ends(entry, table)
        if entry.get("whole") and not has_whole_ends:
            raise invalid(label, f"has whole = true, so write {lower_key} and {upper_key} as whole numbers.")
        is_whole = is_count(document, path) or (edition < 3 and is_written_whole(document, path))
        return cls(lower, upper, is_logarithmic, is_whole=entry.get("whole", has_whole_ends and is_whole))

    def values_at(self, fractions: Array) -> list[float]:
        values = self._exact(fractions).tolist()
        return [min(max(self._rounded(value), self.lower), self.upper) for value in values]

    def sampled_at(self, fractions: Array) -> list[float]:
        """Return a sample's values. Even fractions make the two ends of a whole span as likely as the others."""
        values = self._of_a_sample.values_at(fractions)
        if self.is_whole:
            return np.clip(np.round(values), self.lower, self.upper).astype(int).tolist()
        return [float(value) for value in values]

    def fractions_of(self, values: Array) -> Array:
        """Return the fractions at which a sample has these values."""
        span = self._of_a_sample
        scaled = np.log if self.is_logarithmic else np.positive
        return np.clip((scaled(values) - scaled(span.lower)) / (scaled(span.upper) - scaled(span.lower)), 0.0, 1.0)

    @property
    def _of_a_sample(self) -> "Span":
        """Each whole number stands for all that round to it, so the ends get half a unit more."""
        return replace(self, lower=self.lower - 0.5, upper=self.upper + 0.5, is_whole=False) if self.is_whole else self

    def is_whole_at(self, fractions: Array) -> bool:
        """Return whether the ends are written as whole numbers, and the values at these fractions need no rounding."""
        values = self._exact(fractions)
        has_whole_ends = isinstance(self.lower, int) and isinstance(self.upper, int)
        return has_whole_ends and np.allclose(values, values.round(), rtol=1e-13, atol=1e-9)

    def _exact(self, fractions: Array) -> Array:
        if self.is_logarithmic:
            return self.lower ** (1 - fractions) * self.upper**fractions
        return self.lower + fractions * (self.upper - self.lower)

    def _rounded(self, value: float) -> float:
        if self.is_whole:
            return round(value)
        width = self.upper - self.lower
        magnitude = min(value, width) if self.is_logarithmic else width
        return round(value, _DIGITS - 1 - math.floor(math.log10(magnitude)))


def _has_whole_ends(entry: Mapping[str, Any], table: str) -> bool:
    return all(isinstance(entry[key], int) for key in _KEYS_OF_ENDS[table])


def doubts_about_ranges(written: Document, axes: list[Axis]) -> Iterator[str]:
    """Yield a warning for each range that rounding has shortened, or that gives fractions to what may be a count."""
    for axis in axes:
        table = "sample.range" if axis.is_sampled else "grid"
        label = f"{table}.{axis.path}"
        entry = lookup(written, label)
        if not isinstance(entry, Mapping) or "step" in entry or not _has_whole_ends(entry, table):
            continue
        if len(axis.values) < entry.get("count", 0):
            yield f"{label} has {len(axis.values):,} values and not {entry['count']:,}, since they are whole numbers."
        has_fractions = any(isinstance(value, float) for value in axis.values)
        if has_fractions and "whole" not in entry and is_written_whole(written, axis.path):
            yield (
                f"{axis.path} is written as a whole number, and {label} gives it fractions. Add whole = true to that "
                "range if it is a count, and else whole = false."
            )
