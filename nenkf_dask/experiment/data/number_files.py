"""Settings that may name a file in place of a long list of numbers. Each file is put in the model's order once."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.joining import doubts_about_names, places_of_cells
from nenkf_dask.experiment.data.location_files import CELLS, SITES, read_locations
from nenkf_dask.experiment.data.open_files import OpenFiles
from nenkf_dask.experiment.data.space_table import active_cells
from nenkf_dask.experiment.document.defaults import PER_VARIABLE, has_static_states, lists_by_field
from nenkf_dask.experiment.document.faults import fault_in
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.sweep.sweep import Sweep, errors_at
from nenkf_dask.experiment.sweep.varied_paths import is_twin

if TYPE_CHECKING:
    from nenkf_dask.readers.cells import Dimension
    from nenkf_dask.readers.matrices import Matrix

MASK = "space.mask"
STATIC = "filter.static_states"

# Bounds may be infinite, and among them a number such as -999 is an ordinary one.
_BOUNDS = {"filter.lower": -np.inf, "filter.upper": np.inf}
_MEMBERS = ("member", "members", "ensemble", "ens", "realization", "number")  # the usual names of that dimension
_HUGE_FILL = 1e19


def read_number_files(sweep: Sweep, files: OpenFiles) -> None:
    """Read each file that a variant or the truth names. The sites come last, since others may name a grid's axes."""
    static = [STATIC] if any(map(has_static_states, sweep.choices_of("filter.method"))) else []
    for path in (CELLS, MASK, *PER_VARIABLE, "initial.file", *static, SITES):
        read = read_locations if path in (CELLS, SITES) else _read_numbers
        written = lookup(sweep.written, path)
        for name in (*sweep.choices_of(path), written if is_twin(sweep.written) else None):
            if isinstance(name, str) and name not in files.numbers:
                with errors_at({} if name == written else {path: name}):
                    files.numbers[name] = np.ascontiguousarray(read(path, name, files))


def with_numbers(document: Document, inputs: Inputs, size: int) -> Document:
    """Return the document with a full list in place of each such file's name, and of each list by field."""
    lists = {path: np.repeat(values, size // len(values)).tolist() for path, values in lists_by_field(document).items()}
    for path in (CELLS, MASK, *PER_VARIABLE, SITES):
        if isinstance(name := lookup(document, path), str):
            numbers = inputs.numbers[name].ravel() if path == MASK else inputs.numbers[name]
            lists[path] = (state_from(numbers, path, name, size) if path in PER_VARIABLE else numbers).tolist()
    document = changed(document, lists)
    mean = lookup(document, "initial.mean")
    if isinstance(mean, list) and len(mean) == size and max(map(abs, mean)) > _HUGE_FILL and inputs.edition >= 3:
        filled = _filled(np.array(mean), "initial.mean", "initial.mean", lookup(document, MASK))
        return changed(document, {"initial.mean": filled.tolist()})
    return document


def state_from(numbers: Array, path: str, name: str, size: int) -> Array:
    """Return a number for each variable, as (size,). They may come as a row, a column or a grid."""
    if numbers.size != size:
        raise fault_in(path, f"{name} has {numbers.size:,} numbers, but the model has {size:,} variables.")
    return numbers.ravel()


def _read_numbers(path: str, name: str, files: OpenFiles) -> Array:
    """Return a file's numbers in the order of the state. An ensemble's are (members, ...)."""
    origin = f"{path}: {name}"
    values, dimensions = _in_order_of_cells(files.matrix(path, name), origin, files)
    files.note_dimensions(dimensions, path, name)
    mask = None if path == MASK else lookup(files.document, MASK)
    return _filled(values, path, origin, files.numbers[mask].tolist() if isinstance(mask, str) else mask)


def _in_order_of_cells(matrix: "Matrix", origin: str, files: OpenFiles) -> tuple[Array, list["Dimension"]]:
    """Return the values and their dimensions, with members first and cells last where the file names them."""
    values = matrix.values
    dimensions = list(matrix.dimensions)
    labels = [each.labels for each in dimensions if each.has_names]
    names = files.names_in(CELLS) or files.state_names_for(*labels, *matrix.row_names)
    if matrix.first_row and len(values) > 1:
        header = replace(dimensions[1], labels=matrix.first_row, length=len(matrix.first_row), may_have_names=True)
        if header.length == values.shape[1] and places_of_cells(header, names, origin):
            values = values[1:]
            dimensions = [replace(dimensions[0], length=len(values)), header]
        elif _could_be_header(matrix):
            files.doubts.append(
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
        files.doubts.extend(doubts_about_names(dimensions, names, origin))
    order = sorted(range(values.ndim), key=lambda axis: dimensions[axis].name.lower() not in _MEMBERS)
    return values.transpose(order), [dimensions[axis] for axis in order]


def _could_be_header(matrix: "Matrix") -> bool:
    """A header may be distinct whole numbers that count from 0, or that stand above columns with fractions."""
    row = matrix.first_row
    has_fractions = (matrix.values[1:] % 1 != 0).any(axis=0).all()
    is_pandas_header = row == tuple(map(str, range(len(row))))
    return len(set(row)) == len(row) > 1 and all(map(str.isdigit, row)) and (has_fractions or is_pandas_header)


def _filled(values: Array, path: str, origin: str, mask: list[Any] | None) -> Array:
    """Put 0, or no bound, in place of a missing value or a fill value. It is refused unless it is masked."""
    from nenkf_dask.readers.fill_values import are_plain_fills  # The readers import pandas, which is slow.

    is_missing = np.isnan(values) if path in _BOUNDS else ~np.isfinite(values) | are_plain_fills(values)
    is_wet = np.full(values.size, path != MASK)  # A file of land and sea often has no value on land.
    if mask is not None:
        is_wet = np.resize(active_cells(mask), values.size)
    at_fault = np.argwhere(is_missing & is_wet.reshape(values.shape))
    if len(at_fault):
        raise InputError(
            f"{origin} has {values[tuple(at_fault[0])]:g} at {at_fault[0].tolist()}, which is a missing value, "
            "a fill value or infinite. Give a number there. If that cell is land, mark it with a 0 in space.mask.",
            key=path,
        )
    return np.where(is_missing, _BOUNDS.get(path, 0.0), values)
