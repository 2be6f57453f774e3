"""What a filter is: the analysis, which moves an ensemble toward one time's observations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Method, Output

FilterState = dict[str, Array]  # what a filter keeps beside its ensemble, from one analysis to the next


@dataclass(frozen=True)
class Update:
    """What an analysis gives. The fields after ``state`` are for a filter whose members do not tell its uncertainty.

    The scores and the outer filter then use them in place of the members'. As in the analysis itself, the observations
    have been multiplied by R^(-1/2).
    """

    ensemble: Array  # (members, size)
    state: FilterState = field(default_factory=dict)
    predicted_root: Array | None = None  # Y (rows, observations), such that the forecast's H P Hᵀ is Yᵀ Y
    log_likelihood: float | None = None  # of these observations under the forecast, if that is not the Gaussian one
    analysis_variance: Array | None = None  # (size,)
    members_weight: float | None = None  # What inflation adds to the members' variance counts so much in that one.


@dataclass(frozen=True)
class Resampling:
    """What the analysis of a filter that resamples gives."""

    ancestors: Array  # (members,): the old member of which each new one is a copy
    log_likelihood: float  # of these observations under the forecast
    state: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Filter(Method):
    """A filter, which ``filter.method`` names. Its settings and options are keys of ``[filter]``.

    ``analyse(ensemble, predicted, observed, **keys)`` returns the new ensemble or an :class:`Update`. Its arguments are

    - ``ensemble`` (members, size): the forecast;
    - ``predicted`` (members, observations): what each member says would be observed;
    - ``observed`` (observations,).

    The last two have been multiplied by R^(-1/2), and missing observations are left out, so the errors are N(0, I).
    An argument named ``rng`` receives a seeded ``numpy.random.Generator``.

    With ``filter.localization``, each cell gets an analysis of its own from the observations near it. A filter
    that has a better way names an argument ``localization``, and receives a :class:`Localization` or None. Its patches
    are single cells, unless it declares that it ``uses_patches``.

    A filter that is ``stacked`` also takes its three arrays with a leading axis of patches, and gives each patch what a
    call of its own would. So it draws for the last two axes alone. One call then serves many patches.

    A filter with the option ``STATIC_STATES`` receives those states as ``static``.

    A filter that is ``plain`` makes the Kalman update of its members' own covariance, with no inflation of its own.
    Only such a filter can have the Rauch-Tung-Striebel smoother.

    A filter with a state declares ``start(ensemble)``, which returns the first one. ``analyse`` then receives it as
    ``state``, also at a time with no observations. Each of the ``outputs`` stores a number of the last state.

    A filter that ``resamples`` is of another kind. Its ``analyse(log_weights, uniform, state)`` gets each member's
    log-likelihood under any distribution, and returns a :class:`Resampling`.
    """

    analyse: Callable[..., Array | Update | Resampling]
    resamples: bool = False
    start: Callable[[Array], dict[str, Any]] | None = None
    outputs: tuple[Output, ...] = ()
    uses_patches: bool = False
    stacked: bool = False
    plain: bool = False


def mean_and_anomalies(ensemble: Array) -> tuple[Array, Array]:
    """Split (..., members, size) into its mean (..., size) and each member's departure from it."""
    mean = np.mean(ensemble, axis=-2)
    return mean, ensemble - as_row(mean)


def as_row(vector: Array) -> Array:
    """View (..., n) as (..., 1, n), which multiplies a stack of matrices as a single vector does a single matrix."""
    return vector[..., None, :]
