"""Fit an experiment's files together by the names that they give their stations, cells and axes."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, cycle, product
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError

if TYPE_CHECKING:  # The readers import pandas, which is slow.
    from nenkf_dask.readers.cells import Dimension

Names = Sequence[Sequence[str]]  # each column of a file that names its rows, such as one of names and one of ids


def _spellings() -> list[Callable[[str], str]]:
    """Return ever looser forms of a name. A spreadsheet drops the leading zeros of a number."""
    from nenkf_dask.readers.names import bare, fold

    return [str, fold, bare, lambda name: re.sub(r"^0+(?=\d+$)", "", bare(name))]


def places_among(labels: Sequence[str], names: Names) -> list[int] | None:
    """Return the row that each label names, or None unless one column of ``names`` gives each a row of its own."""
    for spelling in _spellings():
        spelt = [spelling(label) for label in labels]
        for column in names:
            row_of = {spelling(name): row for row, name in enumerate(column) if name}
            if len(row_of) == sum(map(bool, column)) and len(set(spelt)) == len(spelt) and row_of.keys() >= set(spelt):
                return [row_of[label] for label in spelt]
    return None


def unmatched(labels: Sequence[str], names: Names) -> list[str]:
    """Return the labels that are not in the column of ``names`` which has most of them."""
    spelling = _spellings()[-1]
    known = [set(map(spelling, column)) for column in names] or [set()]
    return min(([label for label in labels if spelling(label) not in column] for column in known), key=len)


def is_same_name(first: str, second: str) -> bool:
    spelling = _spellings()[-1]
    return spelling(first) == spelling(second)


def places_of_cells(dimension: "Dimension", names: Names, origin: str) -> list[int] | None:
    """Return the cell of each place along a dimension, or None if its labels are not those of the cells' ``names``.

    Labels of which only some are names of cells are refused.
    """
    if not names or dimension.length != len(names[0]) or dimension.length < 2 or not dimension.names:
        return None
    places = places_among(dimension.labels, names)
    strangers = unmatched(dimension.labels, names)
    if places is None and dimension.has_names and 0 < len(strangers) < dimension.length:
        raise InputError(f"{origin} has {strangers[0]!r}, which is no name in space.coordinates. Spell them alike.")
    return places


def doubts_about_names(dimensions: Sequence["Dimension"], names: Names, origin: str) -> list[str]:
    """Return a warning for an array that was not joined to the cells, though both have names."""
    complete = [column for column in names if all(column) and len(column) > 1]
    if complete and any(_contradicts(each.labels, complete) for each in dimensions if each.has_names):
        return [
            f"{origin} has names that could not be joined to those in space.coordinates, so its values are taken in "
            "the order of the cells. Spell the names alike, or remove them."
        ]
    return []


def _contradicts(labels: Sequence[str], names: Names) -> bool:
    """Return whether labels are one for each cell, or the cells' names for several fields but not in their order."""
    if len(labels) == len(names[0]):
        return True
    is_in_order = any(all(map(is_same_name, labels, cycle(column))) for column in names)
    return len(labels) % len(names[0]) == 0 and not unmatched(labels, names) and not is_in_order


def doubts_about_grids(dimensions_of: Mapping[str, Sequence["Dimension"]], cells: Array) -> Iterator[str]:
    """Yield a warning for each grid of latitudes and longitudes that does not lie on the ``cells`` (cells, 2)."""
    from nenkf_dask.readers.dimensions import axis_name

    for origin, dimensions in dimensions_of.items():
        axes = {axis_name(each.name): each.labels for each in dimensions[-2:] if each.labels and not each.names}
        if axes.keys() != {"lon", "lat"} or len(axes["lon"]) * len(axes["lat"]) != len(cells):
            continue
        values = {name: np.array(labels, float) for name, labels in axes.items()}
        grid = dict(zip(values, np.meshgrid(*values.values(), indexing="ij"), strict=True))
        differences = np.column_stack([grid["lon"].ravel(), grid["lat"].ravel()]) - cells
        half_spacings = [abs(np.diff(values[name])).min() / 2 for name in ("lon", "lat")]
        if (abs((differences + 180) % 360 - 180) > half_spacings).any():
            yield (
                f"The grid of {origin} does not lie on the cells of space.coordinates, which it is paired with by "
                "position. List the cells row by row, as the grid has them."
            )


def require_one_order(dimensions_of: Mapping[str, Sequence["Dimension"]]) -> list[str]:
    """Refuse two arrays that have the same axes or stations in different orders. Neither says which is the model's.

    It returns a warning for each axis whose coordinates differ otherwise, as they may on a staggered grid.
    """
    from nenkf_dask.readers.dimensions import axis_name

    doubts = []
    for (origin, own), (other_origin, others) in combinations(dimensions_of.items(), 2):
        axes = {axis_name(each.name): each for each in own if each.name and each.length > 1}
        other_axes = {axis_name(each.name): each for each in others if each.name and each.length > 1}
        shared = [name for name in axes if name in other_axes and name not in ("row", "column")]
        both = f"{origin} and {other_origin}"
        if shared != [name for name in other_axes if name in shared]:
            raise InputError(
                f"{both} have the axes {' and '.join(shared)} in different orders. Put both in the order of your "
                "model's cells, as with xarray's transpose."
            )
        for (name, axis), (other_name, other) in product(axes.items(), other_axes.items()):
            is_same_axis = name == other_name and name in shared
            examples = f"{', '.join(axis.labels[:3])} against {', '.join(other.labels[:3])}"
            if (is_same_axis or (axis.names and other.names)) and _run_differently(axis, other, is_same_axis):
                raise InputError(
                    f"{both} have the same names or places in different orders: {examples}. Put both in the order of "
                    "your model's variables."
                )
            if is_same_axis and axis.labels and other.labels and not places_among(axis.labels, [other.labels]):
                doubts.append(f"{both} differ along {name}, with {examples}. They are paired by position.")
    return doubts


def _run_differently(axis: "Dimension", other: "Dimension", is_same_axis: bool) -> bool:
    if not (axis.labels and other.labels) or axis.length != other.length:
        return False
    places = places_among(axis.labels, [other.labels])
    if places is not None:
        return places != sorted(places)
    return is_same_axis and not (axis.has_names or other.has_names) and axis.is_descending != other.is_descending
