"""What a filter is: the analysis, which moves an ensemble toward one time's observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.localization import Localization, analyse_each_patch
from nenkf_dask.methods.calls import BoundFunction, Caller, NeedsSeedError
from nenkf_dask.methods.declarations import Method


@dataclass(frozen=True, kw_only=True)
class Filter(Method):
    """A filter, which ``filter.method`` names. Its settings and options are keys of ``[filter]``.

    ``analyse(ensemble, predicted, observed, **keys)`` returns the new ensemble. Its arguments are

    - ``ensemble`` (members, size): the forecast;
    - ``predicted`` (members, observations): what each member says would be observed;
    - ``observed`` (observations,).

    The last two have been multiplied by R^(-1/2), and missing observations are left out, so the errors are N(0, I).
    An argument named ``rng`` receives a seeded ``numpy.random.Generator``.

    With ``filter.localization``, each cell gets an analysis of its own from the observations near it. A filter
    that has a better way names an argument ``localization``, and receives a :class:`Localization` or None.
    """

    analyse: Callable[..., Array]


class Analysis:
    """A filter's function, ready to be called."""

    def __init__(self, function: BoundFunction) -> None:
        self._caller = Caller(function)
        self.may_draw = self._caller.may_draw
        self.localizes_itself = self._caller.takes("localization")

    def __call__(
        self,
        ensemble: Array,
        predicted: Array,
        observed: Array,
        localization: Localization | None,
        values: Array,
        seed: int,
    ) -> Array:
        """The new ensemble. ``values`` is the filter's part of a settings vector."""

        def analyse(seed: int | None, ensemble: Array, predicted: Array, observed: Array, **more: Any) -> Array:
            def call(function: Callable[..., Any]) -> Any:
                # The function gets copies, so that it may change them in place.
                return function(ensemble.copy(), predicted.copy(), observed.copy(), **more)

            new = self._caller.run(call, values, seed)
            return self._caller.checked(new, ensemble.shape, "the new ensemble: real numbers of shape (members, size)")

        arrays = (ensemble, predicted, observed)
        if self.localizes_itself:
            return analyse(seed, *arrays, localization=localization)
        if localization is None:
            return analyse(seed, *arrays)
        try:
            return analyse_each_patch(partial(analyse, None), *arrays, localization, keep_far_observations=False)
        except NeedsSeedError:
            return analyse_each_patch(partial(analyse, seed), *arrays, localization, keep_far_observations=True)


def mean_and_anomalies(ensemble: Array) -> tuple[Array, Array]:
    """Split (members, size) into its mean (size,) and each member's departure from it."""
    mean = np.mean(ensemble, axis=0)
    return mean, ensemble - mean
