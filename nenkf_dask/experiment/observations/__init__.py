"""A user's observations, from a text table, NetCDF, Zarr, xarray or pandas, as one array on the model's time steps.

Each kind of source gives `Cells`: the time column and the chosen columns, still as they are written. The same code
then reads their numbers and dates, whatever the source. What is ambiguous is never guessed: the message names the row
and the setting that resolves it.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import Cells, is_blank
from nenkf_dask.experiment.observations.dates import read_dates
from nenkf_dask.experiment.observations.delimited import delimited_cells
from nenkf_dask.experiment.observations.frames import frame_cells
from nenkf_dask.experiment.observations.missing import read_values
from nenkf_dask.experiment.observations.numbers import read_numbers
from nenkf_dask.experiment.observations.times import count_steps, model_times

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["Table", "read_table"]


@dataclass(frozen=True)
class Table:
    """Observations in order of time, a row per cycle."""

    columns: tuple[str, ...]
    """As asked for, in that order, with a two-dimensional variable expanded to `name[0]`, `name[1]`, ..."""
    steps: np.ndarray
    """int64 (cycles,): model steps from the previous row's time; 0 for the first row."""
    times: np.ndarray
    """float64 (cycles,): model time. Numbers are as in the file; dates count `time_unit`s from the first one."""
    dates: np.ndarray | None
    """datetime64[us] (cycles,), in UTC if the file gives a zone. None for numbers and for model calendars."""
    values: np.ndarray
    """float64 (cycles, columns), C-contiguous; NaN is missing."""


def read_table(
    source: Path | xr.Dataset | xr.DataArray | pd.DataFrame,
    *,
    time: str | None,
    columns: Sequence[str] | None,
    dt: float,
    time_unit: str | None = None,
    missing: Sequence[float | str] | None = None,
    date_format: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read observations, or raise InputError. `dt` and `time_unit` are `model.*` settings, the rest `observations.*`.

    `time=None` finds the time column, and `columns=None` takes all the others. `missing=[]` says that there is no
    fill value, which turns off the check for undeclared ones.
    """
    if not 0 < dt < np.inf:
        raise InputError(f"model.dt must be a positive number, not {dt}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'observations.decimal must be "." or ",", not {decimal!r}.')
    if columns is not None and not len(columns):
        raise InputError("observations.columns is empty. Name a column, or leave the setting out to use all of them.")
    cells = _timed_rows(_cells(source, time, columns, encoding))
    values = read_values(cells, missing, decimal)
    dates = read_dates(cells, date_format, day_first, time_unit)
    times = read_numbers(cells, cells.time, decimal) if dates is None else model_times(dates, time_unit, cells.origin)
    order = np.argsort(times, kind="stable")
    return Table(
        columns=tuple(column.name for column in cells.columns),
        steps=count_steps(cells, times, order, dt, None if dates is None else time_unit),
        times=times[order],
        dates=dates.to_numpy("datetime64[us]")[order] if isinstance(dates, pd.DatetimeIndex) else None,
        values=np.ascontiguousarray(values[order]),
    )


def _cells(source: object, time: str | None, columns: Sequence[str] | None, encoding: str | None) -> Cells:
    if isinstance(source, pd.DataFrame):
        return frame_cells(source, time, columns)
    if isinstance(source, str | os.PathLike):
        source = Path(source)
        if not _holds_arrays(source):
            return delimited_cells(source, time, columns, encoding)
    from nenkf_dask.experiment.observations.arrays import array_cells  # imports xarray

    return array_cells(source, time, columns)


def _holds_arrays(path: Path) -> bool:
    """Whether a path is a Zarr store or a NetCDF file. The content decides, since names mislead."""
    try:
        if path.is_dir():
            return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
        with path.open("rb") as file:
            return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    except OSError:
        return False  # reading it as text reports the cause


def _timed_rows(cells: Cells) -> Cells:
    """The rows that have a time. The others must have no values either."""
    untimed = is_blank(cells.time.data)
    if untimed.all():
        raise InputError(f"{cells.origin} has no observations: there are no times in {cells.time.name!r}.")
    if not untimed.any():
        return cells
    for column in cells.columns:
        for row in np.flatnonzero(untimed)[~is_blank(column.data[untimed])]:
            raise InputError(f"{cells.at(row)}: there is a value but no time. Give the time, or remove the row.")
    return cells.take(~untimed)
