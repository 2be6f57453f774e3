"""What an observation distribution is: how an observed value scatters around what the operator predicts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Method

Support = Literal["any number", "a number above 0", "a count"]


@dataclass(frozen=True, kw_only=True)
class Distribution(Method):
    """A distribution, which ``observations.distribution`` names. Its settings are keys of ``[observations]``.

    ``log_density(observed, predicted, **keys)`` and ``cdf(observed, predicted, **keys)`` take ``observed``
    (observations,) and ``predicted`` (members, observations), and return (members, observations). The second is the
    probability of a value up to the observed one. ``draw(predicted, rng, **keys)`` returns a value for each prediction.

    With ``has_scale``, the keys include ``scale`` (observations,), which is the error that the filter assumes.
    """

    log_density: Callable[..., Array]
    cdf: Callable[..., Array]
    draw: Callable[..., Array]
    has_scale: bool = False
    support: Support = "any number"


def is_outside(support: Support, values: Array) -> Array:
    """Mark the values that a distribution with this support never gives. A missing one, which is NaN, passes."""
    if support == "a count":
        return (values < 0) | (values % 1 > 0)
    return values <= 0 if support == "a number above 0" else np.zeros(values.shape, bool)
