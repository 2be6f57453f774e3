"""What the readers of an experiment's files learn from each other. It lasts only until all of them are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.joining import Names, places_among
from nenkf_dask.experiment.document.faults import explained, fault_in
from nenkf_dask.experiment.document.fields import field_count
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.locations import local_path

if TYPE_CHECKING:
    from nenkf_dask.readers.cells import Dimension
    from nenkf_dask.readers.matrices import Matrix


@dataclass(frozen=True)
class OpenFiles:
    """``document`` is that of the first point, with the model's defaults. The readers fill the rest."""

    document: Document
    folder: Path | None
    numbers: dict[str, Array]
    dimensions: dict[str, list["Dimension"]]
    doubts: list[str]
    _matrices: dict[str, "Matrix"] = field(default_factory=dict)

    def matrix(self, path: str, name: str) -> "Matrix":
        from nenkf_dask.readers.matrices import read_matrix  # The readers import pandas, which is slow.

        if self.folder is None:
            raise fault_in(path, f"{name} is not among the files that the store keeps.")
        if name not in self._matrices:
            name_column = lookup(self.document, "observations.station") or ""
            with explained(before=f"{path}: ", key=path):
                self._matrices[name] = read_matrix(local_path(name, self.folder), name_column)
            self.doubts.extend(filter(None, [self._matrices[name].doubt]))
        return self._matrices[name]

    def names_in(self, path: str) -> Names:
        """Return the columns of names in the file at ``path``. A list has none, nor has a file that a store keeps."""
        name = lookup(self.document, path)
        return self.matrix(path, name).row_names if isinstance(name, str) and self.folder else []

    def state_names_for(self, *labels: Sequence[str]) -> Names:
        """Return ``state.names`` as a column of names, if one of these lists of labels is made of them."""
        names = lookup(self.document, "state.names")
        return [names] if names and any(places_among(own, [names]) for own in labels) else []

    def note_dimensions(self, dimensions: Sequence["Dimension"], path: str, name: str) -> None:
        """Check the dimensions of an array with a value for each variable or cell, and keep them for comparison.

        An array that has the space's axes in another order would be read without complaint, and scrambled.
        """
        dimensions = [dimension for dimension in dimensions if dimension.length > 1]
        self.dimensions[f"{path}: {name}"] = dimensions
        fields = field_count(self.document)
        grid = lookup(self.document, "space.shape") or [self.document["model"]["size"] // fields]
        for shape in (grid, [fields, *grid], [fields, math.prod(grid)]):
            wanted = [length for length in shape if length > 1]
            lengths = [dimension.length for dimension in dimensions][-len(wanted) :]
            is_ensemble = len(wanted) < len(dimensions)
            if len(wanted) == len(lengths) > 1 and math.prod(lengths) == math.prod(wanted) and lengths != wanted:
                fits_otherwise = is_ensemble and dimensions[-1].length == math.prod(wanted)
                if not fits_otherwise and (shape is grid or sorted(lengths) == sorted(wanted)):
                    what = f"space.shape is {wanted}" if shape is grid else f"the fields and the cells have {wanted}"
                    raise fault_in(path, f"{name} has the shape {lengths}, but {what}. Put the axes in one order.")
        descending = [dimension.name for dimension in dimensions if dimension.is_descending]
        if descending and lookup(self.document, "space.shape"):
            self.doubts.append(
                f"In {path}, {' and '.join(descending)} decreases from cell to cell, and is read in that order. If "
                "your model's cells run the other way, turn the data round with xarray's sortby."
            )
