"""What an estimator is: the outer filter, which updates θ from what the inner filters predicted.

Each of N_J inner filters runs with its own θ for a *window* of K cycles. The estimator then compares their forecasts
with the observations. It works on several repeats at once, so every array here begins with an axis of repeats, and no
repeat's result may depend on another's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators.diagnostics import Diagnosis
from nenkf_dask.methods.declarations import Method, Output


@dataclass(frozen=True)
class Predictions(ArrayRecord):
    innovations: Array  # (repeats, filters, cycles, observations): y - H x̄, and NaN where y is missing
    covariances: Array  # S = H P Hᵀ + R, with one more axis of observations; or only its diagonal, without that axis

    @property
    def is_diagonal(self) -> bool:
        return self.covariances.ndim == self.innovations.ndim

    @property
    def variances(self) -> Array:
        """Return the diagonal of S, with the shape of ``innovations``."""
        return self.covariances if self.is_diagonal else np.diagonal(self.covariances, axis1=-2, axis2=-1)


@dataclass(frozen=True)
class Belief(ArrayRecord):
    """What an estimator remembers from one window to the next. One that needs more adds fields in a subclass."""

    theta: Array  # (repeats, filters, parameters): the ensemble that is reported, in the coordinates of the prior
    probes: Array  # the same shape: the θ at which each inner filter runs next


INTERVAL = (0.05, 0.95)  # the quantiles that end an estimate's 90% interval
FAILED_FILTERS = "failed_filters"  # the name of the output by which an estimate is known to need a retry

# What every method stores.
ESTIMATE_OUTPUTS = (
    Output("estimate", "final mean of the estimated parameter", ("parameter",)),
    Output("estimate_std", "final spread of the estimated parameter", ("parameter",)),
    Output("estimate_lower", "lower end of the estimate's 90% interval", ("parameter",)),
    Output("estimate_upper", "upper end of the estimate's 90% interval", ("parameter",)),
    Output(
        "diagnostics",
        "signs that the estimate is not to be trusted",
        ("parameter",),
        np.int8,
        attributes={
            "flag_masks": [int(flag) for flag in Diagnosis],
            "flag_meanings": " ".join(str(flag.name).lower() for flag in Diagnosis),
        },
    ),
    Output(FAILED_FILTERS, "filter runs that the estimate lost to failures, and not to divergence", dtype=np.int32),
)

_NESTED_OUTPUTS = (
    *ESTIMATE_OUTPUTS,
    Output("lost_filters", "inner filters that diverged or failed", dtype=np.int16),
    Output("theta", "parameter ensemble after each outer cycle", ("outer_cycle", "member", "parameter")),
)


@dataclass(frozen=True, kw_only=True)
class EstimateMethod(Method):
    """What ``estimate.method`` names. Its options are keys of ``[estimate]``."""

    outputs: tuple[Output, ...]


@dataclass(frozen=True, kw_only=True)
class Estimator(EstimateMethod):
    """An outer filter.

    ``start(prior, rng, filters, updates, **options)`` returns one run's first belief, with no axis of repeats.

    ``update(belief, predictions, used, prior)`` returns a new belief, and changes none of its arguments. ``used``
    (repeats, filters) marks the inner filters that take part; the predictions of the others may hold anything. A
    repeat keeps its old belief if the new one is not finite, or if NumPy raises LinAlgError for it.

    ``walk(belief, alive, prior, drift)`` returns the belief after one step of a random walk of θ, whose standard
    deviation is ``drift`` times the prior's. An estimator without it cannot take ``estimate.drift``.
    """

    start: Callable[..., Belief]
    update: Callable[..., Belief]
    walk: Callable[..., Belief] | None = None
    belief_type: type[Belief] = Belief
    # Defaults that depend on other keys, as a function of the [estimate] table and the number of outer cycles.
    further_defaults: Callable[[dict[str, Any], int], dict[str, Any]] = lambda table, outer_cycles: {}
    fewest_filters: Callable[[int], int] = lambda parameters: 2
    sees_covariances: bool = False  # Without them, the size of the observation errors cannot be estimated.
    tolerated_distance: float = 100.0  # in predicted variances, within which no filter is taken for a stray
    outputs: tuple[Output, ...] = _NESTED_OUTPUTS
