"""A distribution as one experiment has set it up: a declared one or a user's, perhaps with a detection limit.

A value at or under the limit says only that the true measurement lay there. Its likelihood is the probability of that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.failures import LoggedError
from nenkf_dask.methods.calls import BoundFunction, Caller, explain, failure_of
from nenkf_dask.methods.trial_site import raise_if_not_installed
from nenkf_dask.observations.distributions import Distribution

_LEAST_PROBABILITY = 2.0**-53  # A residual is at most 8.2, since no probability nearer to 1 can be told from it.


class DistributionError(LoggedError):
    """A distribution has raised an exception, or a user's has returned something that it should not."""


@dataclass(frozen=True)
class Circumstances:
    """What the distribution of one time's observations may depend on, beside the prediction."""

    time: float
    settings: Array  # a whole settings vector, with that time's inputs
    scale: Array  # (observations,)


@dataclass(frozen=True)
class BoundDistribution:
    """It can be sent to a worker, where :class:`Measuring` loads it."""

    name: str
    declared: Distribution | None  # None for a user's
    function: BoundFunction  # its ``log_density``
    detection_limit: Array | None = None  # (observations,), and -inf where there is none

    @property
    def is_plain_gaussian(self) -> bool:
        return self.name == "gaussian" and self.detection_limit is None


class Measuring:
    """A loaded distribution. ``observed`` is (observations,), and ``predicted`` is (members, observations)."""

    def __init__(self, distribution: BoundDistribution) -> None:
        self._bound = distribution
        self._declared = distribution.declared
        self._limit = distribution.detection_limit
        self._places = distribution.function.places
        self._caller = None if self._declared else Caller(distribution.function)

    def has(self, name: str) -> bool:
        """A user's function may carry a ``cdf`` and a ``draw`` as attributes."""
        return self._caller is None or callable(getattr(self._caller.function, name, None))

    def log_likelihoods(self, observed: Array, predicted: Array, at: Circumstances) -> Array:
        """Return each member's log-likelihood (members,) of the observations that are not missing."""
        terms = self._call("log_density", at, observed, predicted)
        if self._limit is not None and (is_under := observed <= self._limit).any():
            terms = np.where(is_under, np.log(self._call("cdf", at, self._limit, predicted)), terms)
        return terms[:, ~np.isnan(observed)].sum(axis=1)

    def draw(self, predicted: Array, at: Circumstances, rng: np.random.Generator) -> Array:
        """Return what each member might have observed, as (members, observations)."""
        return self.as_reported(self._call("draw", at, predicted, rng=rng))

    def as_reported(self, values: Array) -> Array:
        """Put the limit in the place of each value under it."""
        return values if self._limit is None else np.maximum(values, self._limit)

    def residuals(self, observed: Array, predicted: Array, at: Circumstances, rng: np.random.Generator) -> Array:
        """Return randomized quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right.

        A residual is the normal score of the forecast's probability of a value up to the observed one. A count or a
        value under the limit covers a range of such probabilities, from which one is drawn.
        """
        from scipy.special import ndtri  # It is slow to import.

        if not self.has("cdf"):
            return np.full(len(observed), np.nan)
        upper = self._call("cdf", at, self.as_reported(observed), predicted).mean(axis=0)
        lower = upper
        if self._is_of_counts:
            below = self._call("cdf", at, np.maximum(observed - 1, 0.0), predicted).mean(axis=0)
            lower = np.where(observed > 0, below, 0.0)
        if self._limit is not None:
            lower = np.where(observed <= self._limit, 0.0, lower)
        probability = lower + rng.random(len(observed)) * (upper - lower)
        residuals = ndtri(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
        return np.where(np.isnan(observed), np.nan, residuals)

    @property
    def _is_of_counts(self) -> bool:
        if self._caller:
            return bool(getattr(self._caller.function, "counts", False))
        return self._declared is not None and self._declared.support == "a count"

    def _call(self, name: str, at: Circumstances, *arrays: Array, **more: Any) -> Array:
        """Call one of the distribution's three functions. The last of the ``arrays`` is the prediction."""
        try:
            return self._result(name, at, arrays, more)
        except (Exception, SystemExit) as error:
            raise DistributionError(f"The distribution failed: {failure_of(error, self._bound.function)}") from error

    def _result(self, name: str, at: Circumstances, arrays: tuple[Array, ...], more: dict[str, Any]) -> Array:
        function = self._bound.function
        values = at.settings[self._places]
        caller = self._caller
        if caller is None:
            if self._declared and self._declared.has_scale:
                more["scale"] = at.scale
            return getattr(self._declared, name)(*arrays, **more, **function.keywords(values))

        def call(log_density: Callable[..., Any]) -> Any:
            copies = [array.copy() for array in arrays]
            if name == "log_density":
                return log_density(*copies, at.time)
            return getattr(caller.function, name)(*copies, at.time, **more, **function.keywords(values))

        meaning = f"its {name} of each member and observation: real numbers of shape (members, observations)"
        seed = int(more["rng"].integers(2**63)) if name == "draw" else 0  # It may use the global generators instead.
        result = caller.run(call, values, seed)
        shape = arrays[-1].shape
        if result is not None and shape[0] == 1 and np.size(result) == shape[1]:  # SciPy's rvs drops a lone row's axis.
            result = np.reshape(result, shape)
        return caller.checked(result, shape, meaning)


def load_log_likelihoods(name: str, function: BoundFunction) -> Callable[[Array, Array, Circumstances], Array]:
    """Load a user's density for the trial of whether it keeps state."""
    return Measuring(BoundDistribution(name, None, function)).log_likelihoods


def first_density_failure(distribution: BoundDistribution, observed: Array, at: Circumstances, draws: bool) -> str:
    """Say why a user's distribution fails for predictions near ``observed``, or nothing. It may need its ``draw``."""
    members = 7 if len(observed) == 5 else 5  # A square array would hide a transposed one.
    rng = np.random.default_rng(0)
    predicted = rng.uniform(0.1, 0.9, (members, len(observed)))
    try:
        measuring = Measuring(distribution)
        if draws and not measuring.has("draw"):
            return (
                "A twin experiment, and a score that is verified against observations, have to draw from it. "
                "Give the function an attribute draw(predicted, t, rng, ...), which takes the same parameters."
            )
        measuring.log_likelihoods(observed, predicted, at)
        measuring.residuals(observed, predicted, at, rng)
        if draws:
            measuring.draw(predicted, at, rng)
    except (Exception, SystemExit) as error:
        cause = error.__cause__ if isinstance(error, DistributionError) and error.__cause__ else error
        raise_if_not_installed(cause)
        return explain(cause, distribution.function)
    return ""
