"""Files of coordinates: ``space.coordinates`` and ``observations.locations``, with the names of their rows and axes."""

from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.joining import Names
from nenkf_dask.experiment.document.paths import Document, lookup

if TYPE_CHECKING:
    from nenkf_dask.readers.matrices import Matrix

CELLS = "space.coordinates"
SITES = "observations.locations"

_GEOGRAPHIC = ["lon", "lat"]


def names_in(path: str, document: Document, inputs: Inputs) -> Names:
    """The columns of names in the file at ``path``. There are none for a list, or for a file that a store keeps."""
    name = lookup(document, path)
    if not isinstance(name, str) or inputs.folder is None:
        return []
    return _matrix(path, document, inputs).row_names


def locations_in(path: str, document: Document, inputs: Inputs) -> Array:
    """The coordinates (rows, axes) in the file at ``path``, with the axes in the order of the space."""
    name = lookup(document, path)
    if name not in inputs.numbers:
        matrix = _matrix(path, document, inputs)
        values = matrix.values.reshape(len(matrix.values), -1)
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"{path}: {name} has a missing or infinite coordinate, in its row {row + 1}.")
        inputs.numbers[name] = np.ascontiguousarray(values[:, _order_of_axes(path, document, inputs)])
    return inputs.numbers[name]


def _matrix(path: str, document: Document, inputs: Inputs) -> "Matrix":
    return inputs.find_matrix(lookup(document, path), path, lookup(document, "observations.station") or "")


def _axes(path: str, document: Document, inputs: Inputs) -> list[str]:
    """The names of a file's columns of coordinates, or nothing if it has none."""
    from nenkf_dask.readers.dimensions import axis_name  # The readers import pandas, which is slow.

    if not isinstance(lookup(document, path), str):
        return []
    dimensions = _matrix(path, document, inputs).dimensions
    return list(map(axis_name, dimensions[1].labels)) if len(dimensions) == 2 and dimensions[1].has_names else []


def _axes_of_space(document: Document, inputs: Inputs) -> list[str]:
    """The names of the space's axes in their order, as far as they are known."""
    from nenkf_dask.readers.dimensions import axis_name

    if shape := lookup(document, "space.shape"):
        grids = [dimensions[-len(shape) :] for dimensions in inputs.dimensions.values()]
        grids = [
            grid
            for grid in grids
            if [axis.length for axis in grid] == shape and grid[0].name not in ("", "row", "column")
        ]
        return [axis_name(axis.name) for axis in grids[0]] if grids else []
    of_cells = _axes(CELLS, document, inputs)
    return _GEOGRAPHIC if lookup(document, "space.sphere") or sorted(of_cells) == ["lat", "lon"] else of_cells


def _order_of_axes(path: str, document: Document, inputs: Inputs) -> list[int] | slice:
    """The file's columns that hold the space's axes."""
    own = _axes(path, document, inputs)
    wanted = _axes_of_space(document, inputs)
    origin = f"{path}: {lookup(document, path)}"
    is_geographic = sorted(own) == ["lat", "lon"]
    if path == CELLS and is_geographic and lookup(document, "space.sphere") is None:
        inputs.doubts.append(
            "space.coordinates holds longitudes and latitudes, which are taken for a flat plane, with distances in "
            "degrees. Set space.sphere = true for distances in km, or false to keep them so."
        )
    if sorted(own) == sorted(wanted) and len(set(own)) == len(own) > 0:
        return [own.index(name) for name in wanted]
    if wanted == _GEOGRAPHIC and sorted(own) == ["x", "y"]:
        return [own.index("x"), own.index("y")]
    if path == SITES and is_geographic and not wanted and lookup(document, CELLS) is not None:
        return [own.index(name) for name in _GEOGRAPHIC]  # The cells are given as on the sphere.
    if len(own) > 1 and wanted and own != wanted:
        if set(own) & set(wanted):
            raise InputError(
                f"{origin} has the columns {own}, but the space has the axes {wanted}. Name them alike, and "
                "call a column of station numbers id."
            )
        inputs.doubts.append(
            f"{origin} has the columns {own}, which are taken for {wanted}. Name them so, if they are."
        )
    return slice(None)
