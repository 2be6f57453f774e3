"""A user's observations, from a file, xarray or pandas, as one array on the model's time steps."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells, Column, Dimension, ShapeError, first_row, is_blank
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.sources import FileKind, file_kind, read_cells
from nenkf_dask.readers.stations import find_stations, long_cells
from nenkf_dask.readers.steps import count_steps
from nenkf_dask.readers.times import read_times
from nenkf_dask.readers.values import read_values


@dataclass(frozen=True)
class ObservationTable:
    """Observations in order of time, a row per cycle."""

    columns: tuple[str, ...]  # as asked for, with an array expanded to `name[0]`, `name[1]`, ..., or to `name[station]`
    steps: np.ndarray  # int64 (cycles,): model steps from the previous row's time, and 0 for the first row
    times: np.ndarray  # (cycles,): numbers in the model's unit as written, and other times counted from the first
    dates: np.ndarray | None  # datetime64[us] (cycles,), in UTC if they had a zone; None for numbers or model calendars
    take: Callable[[list[int]], np.ndarray]  # gives the columns at these positions as (cycles, columns); NaN is missing
    written: np.ndarray | pd.Index  # (cycles,): the source's own numbers, dates or durations
    stations: dict[str, str]  # of each column that has one: a long table's, or an array's name for that place
    dimensions: dict[str, tuple[Dimension, ...]]  # of each array or long table's quantity, by its first column's name
    has_sorted_stations: bool  # A long table's stations come in another order than they first appear in.
    utc_offset: float | None  # the most seconds between its clock and UTC, if the dates have a zone
    is_local: bool  # It has dates on a clock that it does not name.
    doubts: tuple[str, ...]

    @property
    def values(self) -> np.ndarray:
        return self.take(list(range(len(self.columns))))


def read_table(source: object, options: ReadOptions) -> ObservationTable:
    """Read a path, a DataFrame, a Dataset or a DataArray, or raise an InputError that names the cause and the fix."""
    stations = None
    try:
        if options.station is None:
            cells = _rows_with_a_time(read_cells(source, options))
            values = read_values(cells, options)
            columns = cells.columns
        else:
            cells = _rows_with_a_time(long_cells(source, options))
            stations = find_stations(cells)
            cells = replace(cells, columns=cells.columns[1:])
            values = read_values(cells, options)
            columns = _columns_of_stations(cells, stations.names, options.station)
            cells = cells.take(stations.first_rows)
        times = read_times(cells, options)
    except ShapeError as error:
        raise InputError(f"{error}{way_out(source, options.table)}", key=f"{options.table}.file") from None
    order = np.argsort(times.axis.times, kind="stable")

    def take(positions: list[int]) -> np.ndarray:
        chosen = stations.wide(values, positions, cells.origin) if stations else values[:, positions]
        return np.ascontiguousarray(chosen[order])

    return ObservationTable(
        columns=tuple(column.name for column in columns),
        steps=count_steps(cells, times.axis, order, options),
        times=times.axis.times[order],
        dates=None if times.dates is None else times.dates[order],
        take=take,
        written=times.written[order],
        stations={column.name: column.station for column in columns if column.station},
        dimensions={column.name: column.dimensions for column in columns if column.dimensions},
        has_sorted_stations=stations is not None and bool((np.diff(pd.unique(stations.of_row)) < 0).any()),
        utc_offset=None if times.utc_offsets is None else float(abs(times.utc_offsets).max()),
        is_local=times.dates is not None and times.utc_offsets is None and not cells.is_in_utc,
        doubts=tuple(dict.fromkeys(column.doubt for column in columns if column.doubt)),
    )


def _columns_of_stations(cells: Cells, names: list[str], key: str) -> tuple[Column, ...]:
    """Return a column without data for each quantity of a long table at each station."""
    along_stations = (Dimension(key, len(names), tuple(names), has_names=True),)
    return tuple(
        Column(f"{quantity.name}[{name}]", np.empty(0), station=name, dimensions=() if place else along_stations)
        for quantity in cells.columns
        for place, name in enumerate(names)
    )


def way_out(source: object, table: str = "observations") -> str:
    """Tell, on new lines, how to read a file of an unknown shape with pandas. Other sources get no advice."""
    kind = file_kind(Path(source)) if isinstance(source, str | os.PathLike) else None
    if kind is FileKind.TEXT:
        reading = f'pandas.read_csv({str(source)!r}, sep=None, engine="python", comment="#")'
    elif kind is FileKind.WORKBOOK:
        reading = f'pandas.read_excel({str(source)!r}, sheet_name=0, engine="calamine")'
    else:
        return ""
    return (
        "\nA table of any other shape can be passed from Python, as a DataFrame with a row per time:\n"
        f"    table = {reading}  # adapt this line\n"
        '    experiment = nenkf_dask.Experiment.load("experiment.toml")\n'
        f'    nenkf_dask.run(experiment.with_settings({{"{table}.file": table}}))'
    )


def _rows_with_a_time(cells: Cells) -> Cells:
    untimed = np.logical_and.reduce([is_blank(column.data) for column in cells.time_parts.values()])
    if untimed.all():
        raise InputError(f"{cells.origin} has no {cells.table}: there are no times in {cells.time.name!r}.")
    if not untimed.any():
        return cells
    for column in cells.columns:
        stray = untimed & ~is_blank(column.data)
        if stray.any():
            raise InputError(
                f"{cells.at(first_row(stray))}: there is a value but no time. Give the time, or remove the row."
            )
    return cells.take(~untimed)
