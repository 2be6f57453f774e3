"""The ``[inputs]`` table: series that drive the model, read once and put on the model's clock."""

import hashlib
import keyword
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.measurements import read_options, source_of
from nenkf_dask.experiment.data.pairing import split_column
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS, rename_keys
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.models.clock import Clock, time_before
from nenkf_dask.models.input_series import InputSeries

if TYPE_CHECKING:
    from nenkf_dask.readers.table import ObservationTable

_EARLY = 1e-3  # of a step: each row starts this much before its time
_MONTHS_DIFFER = 0.12  # Intervals that differ by less than this are alike.
_LONG_IN_REGULAR_SERIES = 1.5  # times the usual interval
_LONG_IN_OTHERS = 10.0


@dataclass(frozen=True)
class InputTable:
    """The inputs in order of time."""

    names: list[str]  # of the argument that each column belongs to; an array has several columns
    times: Array  # (rows,), in model time
    values: Array  # (rows, columns)

    @property
    def digest(self) -> str:
        """A hash that changes when the data do."""
        return hashlib.sha256(repr(self.names).encode() + self.times.tobytes() + self.values.tobytes()).hexdigest()

    def placeholders(self) -> dict[str, Any]:
        """A value of the right shape for each argument, with which it gets its places in a settings vector."""
        first_row = self.values[np.isfinite(self.values).all(axis=1).argmax()]
        by_name = {name: first_row[np.equal(self.names, name)].tolist() for name in dict.fromkeys(self.names)}
        return {name: values if len(values) > 1 else values[0] for name, values in by_name.items()}

    def series(self, places_of: dict[str, slice], dt: float) -> InputSeries | None:
        """Those of the inputs whose paths have places in a settings vector, for a model with the step ``dt``."""
        taken = [name for name in dict.fromkeys(self.names) if f"model.{name}" in places_of]
        if not taken:
            return None
        places = np.concatenate([np.r_[places_of[f"model.{name}"]] for name in taken])
        return InputSeries(self.times - _EARLY * dt, self.values[:, np.isin(self.names, taken)], places)

    def require_on_steps(self, clock: Clock, dt: float) -> None:
        """Refuse a row with new values between two steps of a model, which would skip it or begin it late."""
        is_new = (np.diff(self.values, axis=0) != 0).any(axis=1)
        times = self.times[1:][is_new]
        is_between = abs(time_before(clock, times, 0) - times) > _EARLY * dt
        if is_between.any():
            raise InputError(
                f"The inputs change at the model time {times[is_between][0]:.10g}, which falls between model steps of "
                f"{dt:g}. Choose a dt that divides every interval, or give the inputs as means over each step."
            )

    def long_gaps(self, first: float, last: float) -> Array:
        """The rows that hold, between these times, for much longer than most do. Some rows may be absent there."""
        intervals = np.diff(self.times)
        if len(intervals) < 3:
            return np.zeros(0, int)
        usual = np.median(intervals)
        is_regular = np.mean(abs(intervals / usual - 1) < _MONTHS_DIFFER) >= 2 / 3
        is_long = intervals > usual * (_LONG_IN_REGULAR_SERIES if is_regular else _LONG_IN_OTHERS)
        return np.flatnonzero(is_long & (self.times[1:] > first) & (self.times[:-1] + usual < last))

    def require_covering(self, first: float, last: float, dt: float, advice: str) -> None:
        """Refuse inputs that lack a time from ``first`` to ``last``. The last row lasts as long as the one before."""
        end = self.times[-1] + (self.times[-1] - self.times[-2] if len(self.times) > 1 else dt)
        if first < self.times[0] - _EARLY * dt or last > end - _EARLY * dt:
            raise InputError(
                f"The inputs have rows from the model time {self.times[0]:.10g} to {self.times[-1]:.10g}, but the run "
                f"needs them from {first:.10g} to {last:.10g}. Extend them{advice}."
            )
        low, high = np.searchsorted(self.times - _EARLY * dt, [first, last], side="right")
        gaps = np.argwhere(np.isnan(self.values[low - 1 : high]))
        if len(gaps):
            row, column = gaps[0]
            raise InputError(
                f"The input {self.names[column]!r} is missing at the model time {self.times[low - 1 + row]:.10g}. "
                "Fill it in, or remove that row so that the one before goes on holding."
            )


def shares_observation_file(document: Document) -> bool:
    """Whether the inputs are columns of the file that holds the observations."""
    file = lookup(document, "inputs.file")
    return isinstance(file, str) and file == str(lookup(document, "observations.file"))


def input_columns(table: Document) -> dict[str, str]:
    """The column of each argument, from an ``[inputs]`` table."""
    columns = table["columns"]
    return columns if isinstance(columns, dict) else {name: name for name in columns}


def read_inputs(
    document: Document, observed: "ObservationTable | None", folder: Path, doubts: list[str]
) -> tuple[InputTable, "ObservationTable"]:
    """Read the file of ``[inputs]``, on the clock of the table that is ``observed``, if there is one.

    It returns the inputs and the table that they come from, and adds any warnings to ``doubts``.
    """
    from nenkf_dask.readers.clock import doubts_about_zones, start_on_clock_of
    from nenkf_dask.readers.table import read_table

    model = document["model"]
    table = document["inputs"]
    observations = document["observations"]
    if shares_observation_file(document):
        table = {key: observations[key] for key in FILE_OPTIONS if key in observations} | table
    column_of = input_columns(table)
    for name in column_of:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(
                f"inputs.columns: {name!r} cannot name an argument. Write columns = {{ rain = {name!r} }}."
            )
    options = replace(read_options(table, model), columns=list(column_of.values()), takes_stations=False)
    try:
        read = read_table(source_of(table, "inputs", folder), options)
    except InputError as error:
        raise InputError(rename_keys(error, "inputs").replace("no observations", "no inputs")) from None

    start = read.times[0] if observed is None else start_on_clock_of(observed, read, options)
    doubts += [rename_keys(doubt, "inputs") for doubt in read.doubts]
    doubts += doubts_about_zones(observed, read, options) if observed else []
    argument_of = {column: name for name, column in column_of.items()}
    names = [argument_of.get(column) or argument_of[split_column(column)[0]] for column in read.columns]
    return InputTable(names, start + read.steps.cumsum() * model["dt"], read.values), read
