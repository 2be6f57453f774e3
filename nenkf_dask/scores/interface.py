"""What a score is: a term for each cycle after the spin-up, a total of those terms, and a value from that total.

A long run is never held whole. A score sees a few cycles at a time, and its total is all that is kept between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Method, Output, require_one_of, require_tuple
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.observations.rejection import is_rejected


@dataclass(frozen=True)
class Sizes:
    """The lengths that the shape of a score may depend on."""

    members: int
    size: int
    observations: int
    cycles: int  # of the whole run
    fields: int = 1
    leads: int = 0


@dataclass(frozen=True)
class Cycles:
    """Some consecutive cycles of one filter."""

    numbers: range  # counted from the run's first cycle
    forecast: Array  # (cycles, members, size)
    analysis: Array  # (cycles, members, size), after inflation
    predicted: Array  # (cycles, members, observations): the forecast through the observation operator
    truth: Array | None  # (cycles, size), or None with a user's observations
    observations: Array  # (cycles, observations), and NaN where one is missing
    errors: ObservationErrors  # as the filter assumes them; errors.std is (cycles, observations)
    generator: Callable[[int], np.random.Generator]  # a seeded stream for a cycle's number
    reject: float = np.inf  # in predicted standard deviations
    # A filter may give these in place of what its members say. They are NaN where it has not.
    own_log_likelihood: Array | float = np.nan  # (cycles,)
    own_predicted_variance: Array | float = np.nan  # (cycles, observations)
    own_analysis_variance: Array | float = np.nan  # (cycles, size)
    fields: int = 1  # The variables come field after field, with as many of each.

    is_logarithmic: bool = False  # whether ``predicted`` and ``observations`` are the logarithms of those measured

    @cached_property
    def innovations(self) -> Array:
        return self.observations - self.predicted.mean(axis=1)

    @cached_property
    def variances(self) -> Array:
        """Return the innovations' predicted variances, the diagonal of ``H P Hᵀ + R``."""
        return own_or(self.own_predicted_variance, self.predicted.var(axis=1, ddof=1)) + self.errors.std**2

    @cached_property
    def analysis_variances(self) -> Array:
        """Return the variance of each variable after the analysis, as (cycles, size)."""
        return own_or(self.own_analysis_variance, self.analysis.var(axis=1, ddof=1))

    @cached_property
    def rejected(self) -> Array:
        """Say which of the observations the filter left out, as a mask."""
        return is_rejected(self.innovations, self.variances, self.reject)

    @cached_property
    def normalized_innovations(self) -> Array:
        """These are standard normal if the model is right, and NaN where an observation is missing or was rejected."""
        return np.where(self.rejected, np.nan, self.innovations / np.sqrt(self.variances))

    @cached_property
    def ranks(self) -> Array:
        """Count the verified members below each value that came true, as (cycles, values)."""
        ensemble, target = self.verified
        return np.sum(ensemble < target[:, None, :], axis=1)

    @cached_property
    def verified(self) -> tuple[Array, Array]:
        """Return an ensemble (cycles, members, values), and what came true (cycles, values), which may hold NaN.

        That is the analysis and the truth. Without a truth it is the forecast of the observations, each member with
        an error of its own as the real state had, and the observations.
        """
        if self.truth is not None:
            return self.analysis, self.truth
        _, members, count = self.predicted.shape
        draws = np.stack([self.generator(number).standard_normal((count, members)).T for number in self.numbers])
        ensemble = self.predicted + self.errors.std[:, None] * draws
        target = np.where(self.rejected, np.nan, self.observations)
        return (np.exp(ensemble), np.exp(target)) if self.is_logarithmic else (ensemble, target)


def own_or(own: Array | float, of_members: Array) -> Array:
    """Put what a filter gave into ``of_members``, wherever it is not NaN, and return that."""
    np.copyto(of_members, own, where=~np.isnan(own))
    return of_members


def add_in_order(total: Array, terms: Array) -> Array:
    """Return the sum, taken cycle by cycle so that its bits do not depend on how many cycles come at a time."""
    return np.concatenate([total[None], terms]).cumsum(axis=0)[-1]


def time_mean(totals: Array, cycles: int) -> Array:
    return totals / cycles


def as_totalled(totals: Array, cycles: int) -> Array:
    return totals


def mean_of_counted(totals: Array, cycles: int) -> Array:
    """Divide each sum by its count: (filters, 2) -> (filters,)."""
    sums, counts = totals.T
    return sums / counts


@dataclass(frozen=True)
class ScoreOutput(Output):
    """What a score stores. ``value(totals, cycles)`` gets the totals of several filters, (filters, ...)."""

    in_summary: bool = True
    value: Callable[[Array, int], Array] = time_mean


@dataclass(frozen=True, kw_only=True)
class Score(Method):
    """A score. Unless it is computed ``always``, an experiment asks for it with ``NAME = true`` in ``[output]``.

    ``terms(cycles)`` returns an array (cycles, ...). A cycle's term must depend on that cycle alone. The
    scores of a run beside the filter have no terms, since ``simulation/side_runs.py`` fills their totals.
    """

    terms: Callable[[Cycles], Array] | None
    outputs: tuple[ScoreOutput, ...]
    always: bool = False
    needs: Literal["truth", "observation file", "rejection"] | None = None
    total_shape: Callable[[Sizes], tuple[int, ...]] = lambda sizes: ()
    accumulate: Callable[[Array, Array], Array] = add_in_order
    # A nested run stores the mean value of some of its inner filters. This picks their rows, given their totals.
    representatives: Callable[[Array], Array | slice] = lambda totals: slice(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_tuple("outputs", self.outputs, ScoreOutput)
        require_one_of("needs", self.needs, ("truth", "observation file", "rejection", None))
        if not callable(self.total_shape):
            raise TypeError("total_shape should be a function, such as lambda sizes: (sizes.size,)")

    @property
    def is_by_field(self) -> bool:
        """Tell whether it has a value for each field. For such a score, ``always`` means wherever there are several."""
        return any("field" in output.dimensions for output in self.outputs)
