"""Models that reach their code and data in many ways. Tests import this file, or run it as a script or a cell."""

import contextlib
import enum
import functools
from abc import ABC, abstractmethod
from collections import namedtuple
from dataclasses import InitVar, dataclass, field, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

RATE = 0.5
TABLE = np.linspace(0.0, 1.0, 4)
LABELS = {"north", "south", "east"}
FOLDER = Path("some/folder")


def plain(x: NDArray[np.float64], forcing, t, dt, shift=0.25, *, scale: float = 2.0):
    """Decay.

    Python 3.13 takes the indentation from this line.
    """
    sizes = [len(label) * TABLE[1] for label in sorted(LABELS) if label != FOLDER.name]
    return RATE * np.sin(x) * scale + shift + max(sizes) + len(f"{t:>{4}} {dt!r}")


def make(zeta, alpha):
    def power(x, times):
        return x if times == 0 else alpha * power(x, times - 1)

    def step(x, forcing, t, dt):
        return power(x, 2) + max(zeta * i for i in range(3)) + RATE

    return step


# fmt: off
first, second = (lambda x: x + 1.0), (lambda x, inner=lambda y: y * 3: inner(x) + RATE)
# fmt: on
LAMBDAS = [lambda x, k=k: k * x for k in (1.0, RATE)] + [lambda x: k * x for k in (3.0,)]  # noqa: B023


def doubled(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return 2 * function(*arguments)

    return wrapper


@contextlib.contextmanager
def rate():
    yield RATE


@doubled
def decorated(x, forcing, t, dt):
    with rate() as value:
        return x * value


class Base(ABC):
    @abstractmethod
    def gain(self): ...

    def __call__(self, x, forcing, t, dt):
        return self.gain() * x


class Lake(Base):
    def __init__(self):
        self.__depth = RATE

    @property
    def depth(self):
        """Return it.

        It is private.
        """
        return self.__depth

    def gain(self):
        return self.depth + self.unit()

    @staticmethod
    def unit():
        return 1.0

    def __call__(self, x, forcing, t, dt):
        return super().__call__(x, forcing, t, dt) + 1


@dataclass(frozen=True, order=True)
class Constants:
    count: ClassVar[int] = 2
    rate: float = 1.0
    extra: tuple = field(default_factory=tuple, repr=False)


@dataclass(frozen=True)
class MoreConstants(Constants):
    twice: float = field(init=False, default=0.0)
    factor: InitVar[float] = field(default=2.0, kw_only=True)

    def __post_init__(self, factor):
        object.__setattr__(self, "twice", factor * self.rate)


@dataclass(slots=True)
class Slim:
    rate: float


CONSTANTS = Constants(RATE)
SLIM = Slim(3.0)


def with_dataclasses(x, forcing, t, dt):
    more = MoreConstants(replace(CONSTANTS, extra=(1,)).rate, factor=3.0)
    return x * more.twice + (Constants() > CONSTANTS) + len(repr(more)) + len({CONSTANTS}) + Slim(SLIM.rate).rate


Pair = namedtuple("Pair", "low high", defaults=[4.0])


class Point(NamedTuple):
    x: float
    y: float = 2.0

    def size(self):
        return self.x * self.y


class Season(enum.Enum):
    WINTER = 1
    SUMMER = 2

    def light(self):
        return self.value * RATE


class Level(enum.IntFlag):
    LOW = 1
    HIGH = 2


POINT = Point(RATE)


def with_tuples(x, forcing, t, dt):
    return x * POINT._replace(y=3.0).size() + Pair(1.0).high + Point(1.0).y


def with_enums(x, forcing, t, dt):
    return x * Season(2).light() + Season["WINTER"].value + int(Level.LOW | Level.HIGH)


@numba.njit
def fast(x):
    return RATE * x


MODELS = {
    "plain": plain,
    "closure": make(1.5, 0.75),
    "lambdas": lambda x, forcing, t, dt: first(x) * second(x) + LAMBDAS[1](x) + LAMBDAS[2](x),
    "decorated": decorated,
    "partial": functools.partial(plain, shift=1.0),
    "object": Lake(),
    "dataclasses": with_dataclasses,
    "tuples": with_tuples,
    "enums": with_enums,
    "numba": lambda x, forcing, t, dt: fast(x[0]) + x,
}
