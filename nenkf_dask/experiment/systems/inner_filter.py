"""The ``[filter]`` table: the analysis, and what follows it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.document.defaults import resamples
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.document.schema import FilterTable
from nenkf_dask.experiment.document.written import FILTER
from nenkf_dask.experiment.systems.binding import bind_declared, bind_users, require_parameters
from nenkf_dask.experiment.systems.settings import Settings, Slot, per_item
from nenkf_dask.filters.bounds import Bounds
from nenkf_dask.filters.static import STATIC_STATES
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.declarations import FINITE, POSITIVE, Interval, Output
from nenkf_dask.space.grid import Grid
from nenkf_dask.space.interface import Space

_HALF_WIDTH = Interval(lower=0.0, closed_above=True)  # It may be infinite.


@dataclass(frozen=True)
class InnerFilter:
    """A filter as one experiment has set it up. The slots say where its settings lie in a settings vector."""

    method: str
    function: BoundFunction
    members: int
    rotate: bool
    update_noise: bool
    space: Space  # in which localization measures distance
    patch: int  # cells along each axis that share a local analysis
    bounds: Bounds | None
    inflation: Slot
    localization: Slot | None
    observation_std: Slot

    @property
    def start(self) -> Callable[[Array], dict[str, Any]] | None:
        """A built-in filter with a state declares this function. A user's carries it as an attribute."""
        return FILTERS[self.method].start if self.method in FILTERS else None

    @property
    def uses_patches(self) -> bool:
        return self.method in FILTERS and FILTERS[self.method].uses_patches

    @property
    def resamples(self) -> bool:
        return resamples(self.method)

    @property
    def stacked(self) -> bool:
        """A built-in filter declares this. A user's carries it as an attribute."""
        return self.method in FILTERS and FILTERS[self.method].stacked

    @property
    def outputs(self) -> tuple[Output, ...]:
        return FILTERS[self.method].outputs if self.method in FILTERS else ()


def parameters_of(table: Document) -> Document:
    return {key: value for key, value in table.items() if key not in FilterTable.model_fields}


def keys_taken(method: str, inputs: Inputs) -> list[str] | None:
    """Return the parameters that a filter takes, or None if it takes any."""
    if method in FILTERS:
        return FILTERS[method].keys
    inputs.find_code(method, FILTER, "filter.method")
    for key in inputs.keywords[method] or ():
        if key in FilterTable.model_fields:
            raise InputError(
                f"{method} has an argument {key!r}, but filter.{key} is applied outside the function. "
                "Remove the argument, or give it another name."
            )
    return inputs.keywords[method]


def require_takers(keys: list[str], methods: list[str], inputs: Inputs) -> None:
    """Refuse a parameter that none of an experiment's filters takes. In a grid of filters, each gets only its own."""
    taken = [keys_taken(method, inputs) for method in methods]
    accepted = None if None in taken else [key for some in taken for key in some or ()]
    require_parameters(keys, accepted, " or ".join(methods), "filter", FilterTable.model_fields)


def build_inner_filter(
    table: Document, space: Space, error_std: Array, settings: Settings, inputs: Inputs
) -> InnerFilter:
    """Build the filter of a complete table, and add its settings. ``error_std`` is the observations'."""
    inflation = settings.add("filter.inflation", table["inflation"], POSITIVE)
    localization = None
    if "localization" in table:
        localization = settings.add("filter.localization", table["localization"], _HALF_WIDTH)
    assumed_std = table.get("observation_std", error_std)
    observation_std = settings.add(
        "filter.observation_std", assumed_std, POSITIVE, len(error_std), estimated_apart=isinstance(assumed_std, list)
    )
    if table.get("patch", 1) > 1 and not isinstance(space, Grid):
        raise InputError("filter.patch has no effect on scattered points, which have no blocks. Remove it.")
    return InnerFilter(
        method=table["method"],
        function=_bind_method(table, space.size, settings, inputs),
        members=table["members"],
        rotate=table["rotate"],
        update_noise=table["update_noise"],
        space=space,
        patch=table.get("patch", 1),
        bounds=_bounds(table, space.size),
        inflation=inflation,
        localization=localization,
        observation_std=observation_std,
    )


def _bounds(table: Document, size: int) -> Bounds | None:
    if "lower" not in table and "upper" not in table:
        return None
    lower = per_item("filter.lower", table.get("lower", -np.inf), size, "variable")
    upper = per_item("filter.upper", table.get("upper", np.inf), size, "variable")
    is_empty = ~(lower < upper)
    if is_empty.any():
        n = is_empty.argmax()
        raise InputError(f"filter.lower should be below filter.upper, but variable {n} has {lower[n]} and {upper[n]}.")
    return Bounds(lower, upper)


def _bind_method(table: Document, size: int, settings: Settings, inputs: Inputs) -> BoundFunction:
    method = table["method"]
    taken = keys_taken(method, inputs)
    own = {}
    for key, value in parameters_of(table).items():
        if taken is None or key in taken:
            own[key] = value
        elif isinstance(value, float | list):  # It is another filter's, and a sweep of it needs a place here too.
            settings.add(f"filter.{key}", value, FINITE, len(value) if isinstance(value, list) else None)
    if method in FILTERS:
        own.pop(STATIC_STATES.name, None)  # The function gets the states themselves.
        return bind_declared(FILTERS[method].analyse, FILTERS[method], own, "filter", size, settings)
    return bind_users(inputs.code[method], own, "filter", settings, inputs.edition)
