"""Settings that may name a file in place of a long list of numbers. Each file is put in the model's order once."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.joining import doubts_about_names, places_of_cells
from nenkf_dask.experiment.data.location_files import CELLS, SITES, locations_in, names_in
from nenkf_dask.experiment.data.space_table import active_cells
from nenkf_dask.experiment.document.defaults import PER_VARIABLE, lists_by_field
from nenkf_dask.experiment.document.paths import Document, changed, lookup

if TYPE_CHECKING:
    from nenkf_dask.readers.cells import Dimension
    from nenkf_dask.readers.matrices import Matrix

MASK = "space.mask"

# Bounds may be infinite, and among them a number such as -999 is an ordinary one.
_BOUNDS = {"filter.lower": -np.inf, "filter.upper": np.inf}
_MEMBERS = ("member", "members", "ensemble", "ens", "realization", "number")  # the usual names of that dimension
_HUGE_FILL = 1e19


def with_numbers_from_files(document: Document, inputs: Inputs, size: int) -> Document:
    """The document with a list in place of each such file's name, and of each list with a value for each field."""
    lists = {path: np.repeat(values, size // len(values)).tolist() for path, values in lists_by_field(document).items()}
    if isinstance(lookup(document, CELLS), str):
        lists[CELLS] = locations_in(CELLS, document, inputs).tolist()
    for path in (MASK, *PER_VARIABLE):
        name = lookup(document, path)
        if isinstance(name, str):
            numbers = numbers_in(path, changed(document, lists), inputs, document)
            lists[path] = (numbers.ravel() if path == MASK else state_from(numbers, f"{path}: {name}", size)).tolist()
    if isinstance(lookup(document, "initial.file"), str):
        numbers_in("initial.file", changed(document, lists), inputs, document)
    if isinstance(lookup(document, SITES), str):  # It comes last, since the others may name a grid's axes.
        lists[SITES] = locations_in(SITES, document, inputs).tolist()
    document = changed(document, lists)
    mean = lookup(document, "initial.mean")
    if isinstance(mean, list) and len(mean) == size and max(map(abs, mean)) > _HUGE_FILL and inputs.edition >= 3:
        return changed(document, {"initial.mean": _filled(np.array(mean), "initial.mean", "", document).tolist()})
    return document


def state_from(numbers: Array, origin: str, size: int) -> Array:
    """A number for each variable, as (size,). They may come in a row, in a column, or in the shape of the grid."""
    if numbers.size != size:
        raise InputError(f"{origin} has {numbers.size:,} numbers, but the model has {size:,} variables.")
    return numbers.ravel()


def numbers_in(path: str, document: Document, inputs: Inputs, written: Document) -> Array:
    """The numbers of the file at ``path``, in the order of the state. Those of an ensemble are (members, ...).

    ``document`` has the mask as a list, and ``written`` still names the file of the cells.
    """
    name = lookup(written, path)
    if name not in inputs.numbers:
        origin = f"{path}: {name}"
        matrix = inputs.find_matrix(name, path, lookup(written, "observations.station") or "")
        values, dimensions = _in_order_of_cells(matrix, origin, written, inputs)
        note_dimensions(dimensions, origin, document, inputs)
        inputs.numbers[name] = np.ascontiguousarray(_filled(values, path, origin, document))
    return inputs.numbers[name]


def _in_order_of_cells(
    matrix: "Matrix", origin: str, document: Document, inputs: Inputs
) -> tuple[Array, list["Dimension"]]:
    """The values with the members first and the cells last, as far as the file names them, and their dimensions."""
    values = matrix.values
    dimensions = list(matrix.dimensions)
    names = names_in(CELLS, document, inputs)
    if matrix.first_row and len(values) > 1:
        header = replace(dimensions[1], labels=matrix.first_row, length=len(matrix.first_row), may_have_names=True)
        if header.length == values.shape[1] and places_of_cells(header, names, origin):
            values = values[1:]
            dimensions = [replace(dimensions[0], length=len(values)), header]
        elif _could_be_header(matrix):
            inputs.doubts.append(
                f"{origin} begins with the row {', '.join(matrix.first_row[:3])}, which is read as values. If it is a "
                "header, remove it, or give the cells those names in space.coordinates."
            )
    readings = list(enumerate(dimensions))
    readings += [(0, replace(dimensions[0], labels=column, has_names=True)) for column in matrix.row_names]
    for axis, dimension in readings:
        if places := places_of_cells(dimension, names, origin):
            values = np.moveaxis(values.take(np.argsort(places), axis), axis, -1)
            dimensions.pop(axis)
            dimensions.append(replace(dimension, labels=()))
            break
    else:
        if matrix.row_names:
            dimensions[0] = readings[len(dimensions)][1]
        inputs.doubts += doubts_about_names(dimensions, names, origin)
    order = sorted(range(values.ndim), key=lambda axis: dimensions[axis].name.lower() not in _MEMBERS)
    return values.transpose(order), [dimensions[axis] for axis in order]


def _could_be_header(matrix: "Matrix") -> bool:
    """Whether a table's first row has different whole numbers, above columns that all have fractions or as a count."""
    row = matrix.first_row
    has_fractions = (matrix.values[1:] % 1 != 0).any(axis=0).all()
    is_pandas_header = row == tuple(map(str, range(len(row))))
    return len(set(row)) == len(row) > 1 and all(map(str.isdigit, row)) and (has_fractions or is_pandas_header)


def note_dimensions(dimensions: "list[Dimension]", origin: str, document: Document, inputs: Inputs) -> None:
    """Check the dimensions of an array with a value for each variable or cell, and keep them for ``require_one_order``.

    An array that has the space's axes in another order would be read without complaint, and scrambled.
    """
    dimensions = [dimension for dimension in dimensions if dimension.length > 1]
    inputs.dimensions[origin] = dimensions
    fields = lookup(document, "space.fields") or 1
    grid = lookup(document, "space.shape") or [document["model"].get("size", fields) // fields]
    for shape in (grid, [fields, *grid], [fields, math.prod(grid)]):
        wanted = [length for length in shape if length > 1]
        lengths = [dimension.length for dimension in dimensions][-len(wanted) :]
        is_ensemble = len(wanted) < len(dimensions)
        if len(wanted) == len(lengths) > 1 and math.prod(lengths) == math.prod(wanted) and lengths != wanted:
            fits_otherwise = is_ensemble and dimensions[-1].length == math.prod(wanted)
            if not fits_otherwise and (shape is grid or sorted(lengths) == sorted(wanted)):
                what = f"space.shape is {wanted}" if shape is grid else f"the fields and the cells have {wanted}"
                raise InputError(f"{origin} has the shape {lengths}, but {what}. Put the axes in one order.")
    descending = [dimension.name for dimension in dimensions if dimension.is_descending]
    path, _, _ = origin.partition(":")
    if descending and lookup(document, "space.shape"):
        inputs.doubts.append(
            f"In {path}, {' and '.join(descending)} decreases from cell to cell, and is read in that order. If your "
            "model's cells run the other way, turn the data round with xarray's sortby."
        )


def _filled(values: Array, path: str, origin: str, document: Document) -> Array:
    """The values with 0, or no bound, for one that is missing or a fill value. It is refused unless it is masked."""
    from nenkf_dask.readers.fill_values import are_plain_fills  # The readers import pandas, which is slow.

    is_missing = np.isnan(values) if path in _BOUNDS else ~np.isfinite(values) | are_plain_fills(values)
    is_wet = np.full(values.size, path != MASK)  # A file of land and sea often has no value on land.
    if path != MASK and lookup(document, MASK) is not None:
        is_wet = np.resize(active_cells(lookup(document, MASK)), values.size)
    at_fault = np.argwhere(is_missing & is_wet.reshape(values.shape))
    if len(at_fault):
        raise InputError(
            f"{origin or path} has {values[tuple(at_fault[0])]:g} at {at_fault[0].tolist()}, which is a missing value, "
            "a fill value or infinite. Give a number there. If that cell is land, mark it with a 0 in space.mask."
        )
    return np.where(is_missing, _BOUNDS.get(path, 0.0), values)
