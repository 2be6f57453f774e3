"""The ``[space]`` table: where the model's variables lie."""

import math
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.faults import invalid, require_within
from nenkf_dask.experiment.document.fields import field_count
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.document.validation import refuse_keys
from nenkf_dask.methods.declarations import POSITIVE
from nenkf_dask.space.grid import Grid, line, ring
from nenkf_dask.space.interface import Space
from nenkf_dask.space.points import Points
from nenkf_dask.space.sphere import Sphere


def build_space(document: Document) -> Space:
    """Without the table, the space is a ring, or a line if ``filter.periodic`` says so."""
    size = document["model"]["size"]
    table = document.get("space")
    if table is None:
        return ring(size) if document["filter"].get("periodic", True) else line(size)
    if ("shape" in table) == ("coordinates" in table):
        raise InputError(
            "[space] needs either a shape, for a grid, or coordinates, for scattered points. Give one.", key="space"
        )
    fields = field_count(document)
    space = _grid(table, fields) if "shape" in table else _points(table, fields)
    cells = math.prod(table["shape"]) if "shape" in table else space.cells
    if space.fields * cells != size:
        given = f"space.shape = {table['shape']}" if "shape" in table else "space.coordinates"
        has_names = isinstance(table.get("fields"), list)
        fix = f"Set space.fields = {size // cells}, or correct" if size % cells == 0 and not has_names else "Correct"
        stated = f"has {fields} names" if has_names else f"is {fields}"
        raise InputError(
            f"{given} has {cells:,} cells, and space.fields {stated}, but model.size is {size:,}, which "
            f"should be their product. {fix} one of them.",
            key="space",
        )
    return space


def active_cells(written: list[Any]) -> Array:
    try:
        is_active = np.nan_to_num(np.array(written, float)) != 0
    except (ValueError, TypeError):
        raise invalid("space.mask", "should be a list of numbers, with 0 for a cell that is left out.") from None
    if not is_active.any():
        raise invalid("space.mask", "leaves no cell. Mark those that are kept with 1, and the others with 0.")
    return is_active


def active_variables(document: Document, space: Space) -> Array | None:
    """Return which variables lie in cells that ``space.mask`` does not mark with 0, as a mask. None means all."""
    written = lookup(document, "space.mask")
    if written is None:
        return None
    mask = active_cells(written)
    shape = lookup(document, "space.shape")
    if mask.size != space.cells or (mask.ndim > 1 and shape and list(mask.shape) != shape):
        raise invalid(
            "space.mask",
            f"has the shape {list(mask.shape)}, but should have a number for each of the {space.cells:,} "
            "cells, in one list or in the shape of the space.",
        )
    return None if mask.all() else np.tile(mask.ravel(), space.fields)


def rows_of_coordinates(path: str, rows: list[Any]) -> Array:
    """Return a list of locations as (rows, axes). In one dimension, each may be a bare number."""
    if len({np.shape(row) for row in rows}) > 1:
        raise invalid(path, "should have as many coordinates in each row as in the first.")
    locations = np.array(rows, float).reshape(len(rows), -1)
    if not 1 <= locations.shape[1] <= 3:
        raise invalid(path, f"should have a row of one to three coordinates each, not {locations.shape[1]}.")
    return locations


def _grid(table: Document, fields: int) -> Grid:
    refuse_keys(table, "space", ["sphere"], "beside space.shape")
    shape = tuple(table["shape"])

    def per_axis(key: str, default: Any) -> tuple[Any, ...]:
        value = table.get(key, default)
        if not isinstance(value, list):
            return (value,) * len(shape)
        if len(value) != len(shape):
            raise invalid(f"space.{key}", f"should be one value, or {len(shape)} of them (one per axis), not {value}.")
        return tuple(value)

    spacing = tuple(map(float, per_axis("spacing", 1.0)))
    require_within(POSITIVE, "space.spacing", spacing)
    return Grid(shape, spacing, per_axis("periodic", False), fields)


def _points(table: Document, fields: int) -> Points:
    refuse_keys(table, "space", ["periodic", "spacing"], "beside space.coordinates")
    coordinates = rows_of_coordinates("space.coordinates", table["coordinates"])
    if not table.get("sphere"):
        return Points(coordinates, fields)
    if coordinates.shape[1] != 2 or (abs(coordinates[:, 1]) > 90).any():
        raise InputError(
            "With space.sphere, each row of space.coordinates should be a longitude and then a latitude, in degrees. "
            "A latitude lies between -90 and 90.",
            key="space.coordinates",
        )
    return Sphere(coordinates, fields)
