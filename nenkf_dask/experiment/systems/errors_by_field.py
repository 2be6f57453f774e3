"""Observation errors that are written with a value for each field."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.faults import invalid, require_within
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.systems.settings import Settings, per_item
from nenkf_dask.methods.declarations import POSITIVE

ERROR_STD = "observations.error_std"
ASSUMED_STD = "filter.observation_std"


@dataclass(frozen=True)
class ObservedFields:
    """This says which field each observation measures."""

    fields: int
    observations: int
    numbers: Array | None  # (observations,), or None for a user's operator, whose outputs belong to no field

    @property
    def are_in_blocks(self) -> bool:
        """Tell whether the observations come field after field, with as many of each."""
        blocks = np.repeat(np.arange(self.fields), self.observations // self.fields)
        return self.numbers is not None and np.array_equal(self.numbers, blocks)

    def is_by_field(self, std: Any) -> bool:
        """Tell whether a setting has a value for each field. If there are as many observations, it is theirs."""
        return self._has_as_many_values(std) and self.observations != self.fields

    def is_ambiguous(self, std: Any) -> bool:
        """Tell whether a setting is read by observation, although reading it by field would give other errors."""
        if self.numbers is None or self.observations != self.fields or not self._has_as_many_values(std):
            return False
        return np.take(std, self.numbers).tolist() != std

    def _has_as_many_values(self, std: Any) -> bool:
        return isinstance(std, list) and 1 < len(std) == self.fields

    def per_observation(self, path: str, std: float | list[float]) -> Array:
        """Return errors (observations,) that are written as one number, by field or by observation."""
        if not self.is_by_field(std):
            or_by_field = f", or {self.fields} for the fields" if self.fields > 1 and self.numbers is not None else ""
            return per_item(path, std, self.observations, f"observed variable{or_by_field}")
        if self.numbers is None:
            raise invalid(
                path,
                "has a value for each field, but the outputs of your own operator belong to no field. "
                f"Give one number, or {self.observations} of them (one per observation).",
            )
        return np.array(std, float)[self.numbers]


def filter_with_errors(document: Document, observed: ObservedFields, settings: Settings) -> Document:
    """Return ``[filter]`` with an ``observation_std`` by field expanded, and tell ``settings`` how its index counts.

    Where it is not written, it is the observations' ``error_std``, and an index counts in that list.
    """
    table = document["filter"]
    written = lookup(document, ASSUMED_STD)
    if not observed.is_by_field(lookup(document, ERROR_STD) if written is None else written):
        return table
    if observed.are_in_blocks:
        settings.written_lengths[ASSUMED_STD] = observed.fields
    else:
        settings.element_faults[ASSUMED_STD] = (
            "can be varied by field only if the observations come field after field, with as many of each. "
            f"Order them so, or write {ASSUMED_STD} with {observed.observations} values, one per observation."
        )
    if written is None:
        return table
    require_within(POSITIVE, ASSUMED_STD, written)  # The value of a field that is not observed is about to be dropped.
    return table | {"observation_std": observed.per_observation(ASSUMED_STD, written).tolist()}
