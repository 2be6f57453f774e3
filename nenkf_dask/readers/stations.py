"""A long table, with a row for each time and station, as one with a row for each time."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells, as_written, first_row, is_text
from nenkf_dask.readers.names import ColumnNames, fold
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.sources import read_cells

_MOST_CELLS = 2**26  # of a wide table that is mostly empty
_MOST_CELLS_PER_VALUE = 20


@dataclass(frozen=True)
class Stations:
    """Where each row of a long table goes."""

    names: list[str]  # in order: station 2 comes before station 10
    of_row: np.ndarray  # each row's index into the names
    time_of_row: np.ndarray  # and into the distinct times, in the order in which they first appear

    @property
    def first_rows(self) -> np.ndarray:
        """Each distinct time first appears in one of these rows."""
        return np.unique(self.time_of_row, return_index=True)[1]

    def wide(self, values: np.ndarray, columns: list[int], origin: str) -> np.ndarray:
        """Turn values (rows, quantities) into (times, columns), with NaN where a station has no row.

        Column ``q * stations + s`` is that of the quantity q at the station s.
        """
        times = self.time_of_row.max() + 1
        if times * len(columns) > max(_MOST_CELLS, _MOST_CELLS_PER_VALUE * values.size):
            raise InputError(
                f"{origin} has {len(values):,} rows, at {times:,} times and {len(self.names):,} stations. Every time "
                "needs room for every station, which is too much. Round the times to fewer, or give sites that lie "
                "near each other one name, or choose some stations in observations.columns."
            )
        wide = np.full((times, len(columns)), np.nan)
        place_of = np.full((values.shape[1], len(self.names)), -1)
        place_of.flat[columns] = np.arange(len(columns))
        for quantity, places in enumerate(place_of[:, self.of_row]):
            wide[self.time_of_row[places >= 0], places[places >= 0]] = values[places >= 0, quantity]
        return wide


def long_cells(source: object, options: ReadOptions) -> Cells:
    assert options.station is not None
    cells = read_cells(source, replace(options, columns=[options.station]))
    names = options.columns
    if names is None:
        others = [column.name for column in read_cells(source, options).columns]
        station = ColumnNames(others, cells.origin, options).matches(options.station)
        names = [name for index, name in enumerate(others) if index not in station]
    return read_cells(source, replace(options, columns=[options.station, *names]))


def find_stations(cells: Cells) -> Stations:
    """The first column of the cells names the stations."""
    column = cells.columns[0]
    labels = np.array(as_written(column.data), object)
    is_unnamed = labels == "" if is_text(column.data) else pd.isna(column.data)
    if is_unnamed.any():
        raise InputError(f"{cells.at(first_row(is_unnamed), column)}: the row names no station.")
    names = sorted(set(labels), key=_natural_order)
    _require_one_spelling(cells, labels)
    of_row = pd.Index(names).get_indexer(labels)
    time_of_row, _ = pd.MultiIndex.from_arrays([part.data for part in cells.time_parts.values()]).factorize()

    places = time_of_row * len(names) + of_row
    is_repeated = pd.Index(places).duplicated()
    if is_repeated.any():
        row = first_row(is_repeated)
        earlier = first_row(places == places[row])
        raise InputError(
            f"{cells.at(row)}: station {labels[row]!r} has the same time in {cells.row(earlier)}. Keep one of the two. "
            "If the time is spread over several columns, list them all in observations.time."
        )
    return Stations(names, of_row, time_of_row)


def _require_one_spelling(cells: Cells, labels: np.ndarray) -> None:
    """Two spellings of one station would be two stations, of which an experiment might use only one."""
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        first = spellings.setdefault(fold(label).rstrip(".,;"), label)
        if first != label:
            raise InputError(
                f"{cells.at(first_row(labels == label))}: {label!r} may be the station {first!r}. Spell them alike, or "
                "give them names that differ more."
            )


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name
