"""Try a filter on made-up numbers, to see that it runs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.calling import FilterCaller
from nenkf_dask.filters.localization import Localization
from nenkf_dask.methods.calls import BoundFunction, explain


def first_analysis(function: BoundFunction, start: Callable[[Array], Any] | None = None) -> Callable[..., Array]:
    """Load a filter as a function that always analyses from its first state, and returns the ensemble alone."""
    caller = FilterCaller(function, start)

    def analyse(
        ensemble: Array, predicted: Array, observed: Array, localization: Localization | None, values: Array, seed: int
    ) -> Array:
        state = caller.first_state(ensemble, values)
        return caller(ensemble, predicted, observed, localization, values, seed, state).ensemble

    return analyse


def first_analysis_failure(
    function: BoundFunction,
    ensemble: Array,
    predicted: Array,
    localization: Localization | None,
    values: Array,
    start: Callable[[Array], Any] | None = None,
) -> str:
    """Say why one analysis of ``ensemble`` (members, size) fails, or nothing if it works."""
    try:
        new = first_analysis(function, start)(ensemble, predicted, predicted[0], localization, values, 0)
    except (Exception, SystemExit) as error:
        return explain(error, function)
    if not np.isfinite(new).all():
        return "It returned NaN or infinity for an ordinary ensemble."
    return ""
