"""How a method declares its name, its keys in the experiment file, and what it stores.

A *method* is a model, a noise, an observation operator or distribution, a filter, an estimator, a strategy or a score.
Each is one file of plain functions that ends with a declaration. The schema, the defaults, the store and the summary
are built from those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError


def require_tuple(name: str, value: Any, kind: type) -> None:
    """Refuse a field of a declaration that is not a tuple of one kind."""
    if not isinstance(value, tuple | list) or not all(isinstance(item, kind) for item in value):
        raise TypeError(f"{name} should be a tuple of {kind.__name__}. A tuple of one item needs a comma: (item,)")


def require_one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Refuse a field of a declaration that has none of its possible values."""
    if value not in choices:
        raise ValueError(f"{name} should be one of {choices}, not {value!r}")


@dataclass(frozen=True)
class Interval:
    """The valid values of a number. An end is excluded unless it is closed."""

    lower: float = -math.inf
    upper: float = math.inf
    closed_below: bool = False
    closed_above: bool = False
    wording: str = ""  # completes "sigma should be ...", if the ends do not say it well

    def holds(self, values: Any) -> Array:
        values = np.asarray(values, dtype=float)
        above = values >= self.lower if self.closed_below else values > self.lower
        below = values <= self.upper if self.closed_above else values < self.upper
        return above & below

    def require(self, path: str, values: Any) -> None:
        invalid = np.asarray(values, dtype=float)[~self.holds(values)]
        if invalid.size:
            raise InputError(f"{path} should be {self.wording or self._ends_in_words()}, not {invalid.flat[0]:g}.")

    def _ends_in_words(self) -> str:
        ends = []
        if self.lower > -math.inf:
            ends.append(f"{'at least' if self.closed_below else 'greater than'} {self.lower:g}")
        if self.upper < math.inf:
            ends.append(f"{'at most' if self.closed_above else 'less than'} {self.upper:g}")
        return " and ".join(ends) or "a finite number"


FINITE = Interval()
POSITIVE = Interval(lower=0.0)
NOT_NEGATIVE = Interval(lower=0.0, closed_below=True)


@dataclass(frozen=True)
class Setting:
    """A continuous key: a number, or a list of numbers. It can be swept cheaply, and estimated."""

    name: str
    valid: Interval = FINITE
    default: float | None = None  # With none, the experiment has to give it.
    length: Callable[[int], int] | None = None  # of a list, given the model's size; with none it is one number
    one_for_all: bool = False  # One number may stand for the whole list.
    estimated_as_written: bool = False  # If it is written as one number, it is also estimated as one.
    optional: bool = False  # It needs no default, and is passed on only if the experiment gives it.
    among_fields: bool = False  # For a noise: ``length`` is given the number of fields, and not the model's size.

    def __post_init__(self) -> None:
        if not isinstance(self.valid, Interval):
            raise TypeError("a Setting's second argument is its valid range, such as POSITIVE. Write default=...")


@dataclass(frozen=True)
class Option:
    """A key that is not continuous, such as a count or a switch. It can be swept, but not estimated."""

    name: str
    kind: type[int] | type[float] | type[bool] | type[str]
    valid: Interval = FINITE
    default: int | float | bool | str | None = None  # With none, it is passed on only if the experiment gives it.

    def __post_init__(self) -> None:
        require_one_of("an Option's kind", self.kind, (int, float, bool, str))
        if not isinstance(self.valid, Interval):
            raise TypeError("an Option's third argument is its valid range, such as POSITIVE. Write default=...")


@dataclass(frozen=True)
class PairedMargin:
    """The margin of a score whose repeats each have data of their own. It comes from their paired differences.

    A point within that margin is as good as the best only if its score is also within the fraction ``near`` of it.
    """

    near: float = 0.5


@dataclass(frozen=True)
class DataMargin:
    """The margin of a score whose repeats all see the same data, and so cannot show what chance in those data changes.

    ``width`` takes the number of settings that were tuned, and returns the margin in the score's units.
    ``error`` may name an output with each run's standard error of the score, which widens the margin.
    """

    width: Callable[[int], float]
    error: str = ""


@dataclass(frozen=True)
class Output:
    """An array of the store, with an entry for each run. The fields from ``in_summary`` on describe a score."""

    name: str
    description: str
    dimensions: tuple[str, ...] = ()  # after those of the grid and the repeat
    dtype: type = float
    attributes: dict[str, Any] = field(default_factory=dict)
    in_summary: bool = False
    better: Literal["lower", "higher"] | None = None
    margin: PairedMargin | DataMargin | None = None  # With none, no point is called as good as the best, or worse.
    label: str = ""  # on an axis, if the name does not suit it
    is_relative: bool = False  # It is positive, and compared in percent and on logarithmic axes.
    is_sum: bool = False  # It adds up over the cycles, so only runs that score the same cycles can be compared.

    def __post_init__(self) -> None:
        require_tuple("dimensions", self.dimensions, str)
        require_one_of("better", self.better, ("lower", "higher", None))
        if not isinstance(self.margin, PairedMargin | DataMargin | None):
            raise TypeError("margin should be PairedMargin() or DataMargin(width), such as DataMargin(lambda n: 2.0)")


@dataclass(frozen=True, kw_only=True)
class Method:
    """All declarations have these. A method's function receives its settings and options as keyword arguments."""

    name: str
    settings: tuple[Setting, ...] = ()
    options: tuple[Option, ...] = ()

    def __post_init__(self) -> None:
        require_tuple("settings", self.settings, Setting)
        require_tuple("options", self.options, Option)

    @property
    def keys(self) -> list[str]:
        return [key.name for key in self.declared_keys]

    @property
    def defaults(self) -> dict[str, Any]:
        return {key.name: key.default for key in self.declared_keys if key.default is not None}

    @property
    def declared_keys(self) -> list[Setting | Option]:
        return [*self.settings, *self.options]
