"""What a filter with a static covariance declares, and what it then receives."""

from collections.abc import Callable
from dataclasses import dataclass

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Interval, Option

_COUNTS = Interval(2, 100_000, closed_below=True, closed_above=True)

# A built-in filter with this option gets an argument ``static`` in its place. A file's name may stand for the count.
STATIC_STATES = Option("static_states", int, _COUNTS, default=200)


@dataclass(frozen=True)
class StaticStates:
    """A fixed sample of K states, whose covariance is B, and the means to observe other states than the members."""

    anomalies: Array  # (K, size), in the columns of the ensemble
    observe: Callable[[Array], Array]  # (rows, size) -> (rows, observations), multiplied by R^(-1/2) as ``predicted``
