"""Where the values of a swept path lie on a chart's axis, and how they are labelled."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.views.figures.chart import Scale, thinned
from nenkf_dask.views.wording import value_text

_MOST_NAMES = 24  # An axis of categories has room for about this many labels.
_MOST_TICKS = 6  # Up to this many whole numbers each get a tick of their own.


def tick_text(value: Any) -> str:
    """Spell a grid's value as an experiment file does. In a list of numbers, 1.0 is shortened to 1."""
    if isinstance(value, str) and re.fullmatch(r"\[[-\d., ]+\]", value):
        return re.sub(r"\.0\b", "", value)
    return value_text(value)


@dataclass(frozen=True)
class Placement:
    """A placement holds some of a grid dimension's values, in the order that they are drawn."""

    indices: Array  # into the store's dimension
    positions: Array  # on the axis
    names: list[str]
    scale: Scale

    @property
    def path(self) -> str:
        return self.scale.label

    @property
    def is_categorical(self) -> bool:
        """Tell whether the positions only count the values, so that no line may join them."""
        return bool(self.scale.names)

    def position(self, index: int) -> float:
        """Find the value with this index in the store on the axis."""
        return float(self.positions[self.indices == index][0])

    @property
    def edges(self) -> Array:
        """The bounds of a heat map's cells lie halfway between the positions."""
        is_logarithmic = self.scale.kind == "log"
        centres = np.log(self.positions) if is_logarithmic else self.positions
        first = 1.5 * centres[0] - 0.5 * centres[1]
        last = 1.5 * centres[-1] - 0.5 * centres[-2]
        edges = np.array([first, *(centres[1:] + centres[:-1]) / 2, last])
        return np.exp(edges) if is_logarithmic else edges


def drawing_order(values: Array) -> Array:
    """Return the indices of a dimension's values from left to right: numbers by size, and others as they were given."""
    return np.argsort(values) if values.dtype.kind in "if" else np.arange(len(values))


def _suits_a_logarithm(positions: Array) -> bool:
    """Tell whether sorted values grow by one factor, or else span a wide range and crowd at its low end."""
    if len(positions) <= 2 or positions[0] <= 0:
        return False
    factors = positions[1:] / positions[:-1]
    if len(positions) > 3 and np.allclose(factors, factors[0], rtol=1e-3) and positions[-1] > 2 * positions[0]:
        return True
    return positions[-1] >= 30 * positions[0] and np.median(positions) < positions[-1] / 4


def place(coordinate: xr.DataArray, most: int, keep: int) -> Placement:
    """Choose about ``most`` of a dimension's values, always including the one at index ``keep``, and place them.

    Finite numbers lie at their values. Texts, switches and numbers that include an infinity are categories, which lie
    at 0, 1, 2 and so on.
    """
    values = coordinate.values
    path = coordinate.attrs["path"]
    is_continuous = values.dtype.kind in "if" and np.isfinite(values).all()
    if not is_continuous:
        most = min(most, _MOST_NAMES)
    order = drawing_order(values)
    indices = order[thinned(len(order), most, keep=int((order == keep).argmax()))]
    names = [tick_text(value) for value in values[indices].tolist()]
    if not is_continuous:
        return Placement(indices, np.arange(len(indices), dtype=float), names, Scale(path, names=names))

    return Placement(indices, values[indices].astype(float), names, numeric_scale(path, values[indices]))


def numeric_scale(path: str, values: Array) -> Scale:
    """``values`` are finite and sorted."""
    whole = values.dtype.kind == "i"
    ticks = values.astype(float).tolist() if whole and len(values) <= _MOST_TICKS else []
    return Scale(path, "log" if _suits_a_logarithm(values) else "linear", whole=whole, ticks=ticks)
