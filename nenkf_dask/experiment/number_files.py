"""Settings that may name a file in place of a long list of numbers."""

import math

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.inputs import Inputs
from nenkf_dask.experiment.paths import Document, changed, lookup

_LOCATIONS = ("space.coordinates", "observations.locations")  # a row of coordinates for each
_PER_VARIABLE = ("noise.sigma", "truth.noise.sigma", "initial.std", "filter.lower", "filter.upper")


def lists_by_field(document: Document) -> dict[str, list[float]]:
    """The lists that are written with a value for each field, by their paths."""
    fields = lookup(document, "space.fields") or 1
    written = {path: lookup(document, path) for path in (*_PER_VARIABLE, "initial.mean")}
    return {path: values for path, values in written.items() if isinstance(values, list) and 1 < len(values) == fields}


def with_numbers_from_files(document: Document, inputs: Inputs, size: int) -> Document:
    """The document with a list in place of each such file's name, and of each list with a value for each field."""
    lists = {path: np.repeat(values, size // len(values)).tolist() for path, values in lists_by_field(document).items()}
    for path in (*_LOCATIONS, *_PER_VARIABLE):
        name = lookup(document, path)
        if not isinstance(name, str):
            continue
        numbers = inputs.find_numbers(name, path)
        if path in _LOCATIONS:
            lists[path] = numbers.reshape(len(numbers), -1).tolist()
        else:
            lists[path] = state_from(numbers, f"{path}: {name}", document, size).tolist()
    return changed(document, lists)


def state_from(numbers: Array, origin: str, document: Document, size: int) -> Array:
    """A number for each variable, as (size,). They may come in a row, in a column, or in the shape of the grid."""
    if numbers.size != size:
        raise InputError(f"{origin} has {numbers.size:,} numbers, but the model has {size:,} variables.")
    require_shape_of_grid(numbers.shape, origin, document)
    return numbers.ravel()


def require_shape_of_grid(shape: tuple[int, ...], origin: str, document: Document) -> None:
    """Refuse an array that has the grid's axes in another order. It would be read without complaint, and scrambled."""
    grid = [length for length in lookup(document, "space.shape") or () if length > 1]
    lengths = [length for length in shape if length > 1]
    if len(lengths) == len(grid) and math.prod(lengths) == math.prod(grid) and not np.array_equal(lengths, grid):
        raise InputError(f"{origin} has the shape {lengths}, but space.shape is {grid}. Put the axes in one order.")
