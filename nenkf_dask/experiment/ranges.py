"""The range of one setting, over which a grid spreads its values evenly and a sample spreads its points."""

import math
from dataclasses import dataclass
from typing import Self

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.paths import Document
from nenkf_dask.experiment.varied_paths import takes_whole_numbers

# Values are rounded to this many digits, so that a point can be typed as it is printed, and is the same on any machine.
_DIGITS = 6


@dataclass(frozen=True)
class Span:
    """The numbers from ``lower`` to ``upper``, both included."""

    lower: float
    upper: float
    is_logarithmic: bool
    is_whole: bool

    @classmethod
    def checked(cls, document: Document, path: str, label: str, ends: dict[str, float], is_logarithmic: bool) -> Self:
        """``ends`` has the lower and then the upper end, by their keys. ``label`` says where they were written."""
        (lower_key, lower), (upper_key, upper) = ends.items()
        if lower == upper:
            raise InputError(f"{label} is empty, since {lower_key} and {upper_key} are both {lower}. Move them apart.")
        if lower > upper:
            raise InputError(f"{label} is reversed: {lower_key} = {lower} is above {upper_key} = {upper}. Swap them.")
        if is_logarithmic and lower <= 0:
            raise InputError(
                f"{label} is logarithmic, so it cannot reach 0, but {lower_key} is {lower}. "
                f"Raise {lower_key} above 0, or remove log = true."
            )
        if not math.isfinite(upper - lower):
            raise InputError(f"{label} is too wide to compute with. Narrow it.")
        has_whole_ends = isinstance(lower, int) and isinstance(upper, int)
        return cls(lower, upper, is_logarithmic, is_whole=has_whole_ends and takes_whole_numbers(document, path))

    def values_at(self, fractions: Array) -> list[float]:
        """The values at these fractions of the way, from 0 to 1."""
        if self.is_logarithmic:
            values = self.lower ** (1 - fractions) * self.upper**fractions
        else:
            values = self.lower + fractions * (self.upper - self.lower)
        return [min(max(self._rounded(value), self.lower), self.upper) for value in values.tolist()]

    def _rounded(self, value: float) -> float:
        if self.is_whole:
            return round(value)
        width = self.upper - self.lower
        magnitude = min(value, width) if self.is_logarithmic else width
        return round(value, _DIGITS - 1 - math.floor(math.log10(magnitude)))
