"""What a file says about the dimensions of its arrays: their names, and the names or coordinates along them."""

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.readers.cells import Dimension, as_written, plain_array
from nenkf_dask.readers.names import bare

if TYPE_CHECKING:
    import xarray as xr

_GEOGRAPHIC = {"lat": "lat", "latitude": "lat", "lon": "lon", "long": "lon", "lng": "lon", "longitude": "lon"}
_KIND_OF_PLACE = re.compile("stations?|stn|staid|sites?|gau?ge|buoy|cell|wmo|name")
_NUMBER_OF_PLACE = {"no", "nr", "number", "code"}


def _words(name: str) -> list[str]:
    """Find the words before any unit, in lower case. ``StationID (new)`` has station and id."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", name)[0]).lower())


def is_header_of_names(name: str) -> bool:
    """Tell whether whole numbers under this name, such as ``id`` or ``site_no``, are the names of places."""
    words = _words(name)
    kinds = set(words) - _NUMBER_OF_PLACE
    return words[-1:] == ["id"] or (bool(kinds) and all(map(_KIND_OF_PLACE.fullmatch, kinds)))


def is_count(labels: Sequence[str]) -> bool:
    return any(tuple(labels) == tuple(map(str, range(first, first + len(labels)))) for first in (0, 1))


def axis_name(name: str) -> str:
    """Return an axis's name in one spelling, in which gauge_lat and Latitude (deg) are both lat."""
    meant = {_GEOGRAPHIC[word] for word in _words(name) if word in _GEOGRAPHIC}
    if not meant and bare(name)[:3] in _GEOGRAPHIC:  # as in latdd
        meant = {_GEOGRAPHIC[bare(name)[:3]]}
    return meant.pop() if len(meant) == 1 else bare(name)


def dimensions_of(variable: "xr.DataArray", dataset: "xr.Dataset", without: Hashable = None) -> tuple[Dimension, ...]:
    """Describe a variable's dimensions. Names come from the coordinate, or from a variable of texts along it."""
    found = []
    for name, length in variable.sizes.items():
        if name == without:
            continue
        along = [dataset[key] for key, other in dataset.variables.items() if other.dims == (name,)]
        along.sort(key=lambda other: (not str(other.attrs.get("cf_role")).endswith("_id"), other.name != name))
        usable = [other for other in along if other.name == name or "cf_role" in other.attrs or _holds_texts(other)]
        texts = [other for other in usable if _holds_texts(other) or "cf_role" in other.attrs]
        labels = tuple(as_labels((texts or usable)[0].to_numpy())) if usable else ()
        is_descending = not texts and length > 1 and variable.get_index(name).is_monotonic_decreasing
        may_have_names = bool(labels) and (bool(texts) or is_header_of_names(str(name)))
        has_names = bool(texts) or (may_have_names and not is_count(labels))
        found.append(Dimension(str(name), length, labels, has_names, may_have_names, is_descending))
    return tuple(found)


def _holds_texts(variable: "xr.DataArray") -> bool:
    return variable.dtype.kind in "OSUT"


def as_labels(values: np.ndarray) -> list[str]:
    """Return names or coordinates as texts, which are the same in single and in double precision."""
    if values.dtype.kind == "f":
        return [f"{value:.0f}" if value % 1 == 0 else f"{value:.6g}" for value in values.tolist()]
    return as_written(plain_array(values))
