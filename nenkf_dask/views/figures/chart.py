"""A figure as plain data: what is shown, without how it looks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from nenkf_dask.arrays import Array

_MOST_NUMBERS = 10


@dataclass(frozen=True)
class Scale:
    label: str
    kind: Literal["linear", "log", "datetime"] = "linear"
    names: Sequence[str] = ()  # of the positions 0, 1, ... on an axis of categories
    whole: bool = False  # whether only whole numbers make sense as ticks
    ticks: Sequence[float] = ()  # fixed ticks, given if there are few enough values to label each
    span: Sequence[float] = ()  # the two ends, where they do not follow from the data

    @property
    def ends(self) -> Sequence[float]:
        """The ends are the span, or those that the categories need. There are none if the data decide."""
        return self.span or ((-0.5, len(self.names) - 0.5) if self.names else ())

    @property
    def labels(self) -> dict[float, str]:
        """Map each fixed tick to its text. Of many categories that are only numbers, some are passed over."""
        if not self.names:
            return {tick: f"{tick:g}" for tick in self.ticks}
        stride = math.ceil(len(self.names) / _MOST_NUMBERS) if all(map(str.isdigit, self.names)) else 1
        return {i: shortened(self.names[i], 28) for i in range(0, len(self.names), stride)}


@dataclass(frozen=True)
class Layer:
    """A layer holds things of one kind that a chart shows, such as a line, some dots or some bars.

    ``mark`` names the kind, as ``styles`` lists them. ``data`` holds the columns that the kind's shape takes, such as
    ``x`` and ``y``.
    """

    mark: str
    data: dict[str, Any]
    label: str = ""  # in the legend; layers with one label share an entry
    series: int | None = None  # picks a colour and a marker from ``styles``, in place of the kind's usual ones
    tips: Sequence[str] = ()  # tooltips, one for each row of the data


@dataclass(frozen=True)
class Chart:
    """A chart's texts hold no markup and may come from a user, so whoever shows them must escape them."""

    title: str
    x: Scale
    y: Scale
    layers: list[Layer] = field(default_factory=list)
    caption: str = ""
    colours: Scale | None = None  # of a heat map; the span runs from the bright end to the dark one
    diverging: bool = False  # whether the colours show a sign
    group: str = ""  # the title of a figure that has this chart and its like as panels

    def __post_init__(self) -> None:
        object.__setattr__(self, "caption", " ".join(self.caption.split()))  # Any of its sentences may be empty.

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Self:
        """This undoes ``dataclasses.asdict``. Lists may stand for arrays."""
        scales = {name: Scale(**fields[name]) for name in ("x", "y", "colours") if fields[name]}
        layers = [Layer(**layer) for layer in fields["layers"]]
        arguments: dict[str, Any] = {**fields, **scales, "layers": layers}
        return cls(**arguments)


def shortened(text: str, most: int) -> str:
    """Fit a text on one line of at most ``most`` characters, none of them a control character."""
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[:half]}…{text[1 - half :]}"


def thinned(length: int, most: int, keep: int = 0) -> Array:
    """Choose about ``most`` evenly spaced indices, with both ends and ``keep`` among them."""
    stride = math.ceil(length / most)
    return np.unique([*range(0, length, stride), length - 1, keep])
