"""Files of coordinates: ``space.coordinates`` and ``observations.locations``, with the names of their rows and axes."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.open_files import OpenFiles
from nenkf_dask.experiment.document.faults import fault_in
from nenkf_dask.experiment.document.paths import lookup

CELLS = "space.coordinates"
SITES = "observations.locations"

_GEOGRAPHIC = ["lon", "lat"]


def read_locations(path: str, name: str, files: OpenFiles) -> Array:
    """Return the coordinates (rows, axes) in the file that ``path`` names, with the axes in the order of the space."""
    values = files.matrix(path, name).values
    values = values.reshape(len(values), -1)
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise fault_in(path, f"{name} has a missing or infinite coordinate, in its row {row + 1}.")
    return values[:, _order_of_axes(path, name, files)]


def _axes(path: str, name: str, files: OpenFiles) -> list[str]:
    """Return the names of a file's columns of coordinates, or nothing if it has none."""
    from nenkf_dask.readers.dimensions import axis_name  # The readers import pandas, which is slow.

    dimensions = files.matrix(path, name).dimensions
    return list(map(axis_name, dimensions[1].labels)) if len(dimensions) == 2 and dimensions[1].has_names else []


def _axes_of_space(files: OpenFiles) -> list[str]:
    from nenkf_dask.readers.dimensions import axis_name

    if shape := lookup(files.document, "space.shape"):
        grids = [dimensions[-len(shape) :] for dimensions in files.dimensions.values()]
        grids = [
            grid
            for grid in grids
            if [axis.length for axis in grid] == shape and grid[0].name not in ("", "row", "column")
        ]
        return [axis_name(axis.name) for axis in grids[0]] if grids else []
    cells = lookup(files.document, CELLS)
    of_cells = _axes(CELLS, cells, files) if isinstance(cells, str) else []
    return _GEOGRAPHIC if lookup(files.document, "space.sphere") or sorted(of_cells) == ["lat", "lon"] else of_cells


def _order_of_axes(path: str, name: str, files: OpenFiles) -> list[int] | slice:
    own = _axes(path, name, files)
    wanted = _axes_of_space(files)
    is_geographic = sorted(own) == ["lat", "lon"]
    if path == CELLS and is_geographic and lookup(files.document, "space.sphere") is None:
        files.doubts.append(
            "space.coordinates holds longitudes and latitudes, which are taken for a flat plane, with distances in "
            "degrees. Set space.sphere = true for distances in km, or false to keep them so."
        )
    if sorted(own) == sorted(wanted) and len(set(own)) == len(own) > 0:
        return [own.index(axis) for axis in wanted]
    if wanted == _GEOGRAPHIC and sorted(own) == ["x", "y"]:
        return [own.index("x"), own.index("y")]
    if path == SITES and is_geographic and not wanted and lookup(files.document, CELLS) is not None:
        return [own.index(axis) for axis in _GEOGRAPHIC]  # The cells are given as on the sphere.
    if len(own) > 1 and wanted and own != wanted:
        if set(own) & set(wanted):
            raise fault_in(
                path,
                f"{name} has the columns {own}, but the space has the axes {wanted}. Name them alike, and "
                "call a column of station numbers id.",
            )
        files.doubts.append(
            f"{path}: {name} has the columns {own}, which are taken for {wanted}. Name them so, if they are."
        )
    return slice(None)
