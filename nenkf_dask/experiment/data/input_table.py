"""The ``[inputs]`` table: series that drive the model, read once and put on the model's clock."""

import hashlib
import itertools
import keyword
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.joining import doubts_about_names, places_of_cells
from nenkf_dask.experiment.data.location_files import CELLS
from nenkf_dask.experiment.data.measurements import read_options, source_of
from nenkf_dask.experiment.data.open_files import OpenFiles
from nenkf_dask.experiment.data.pairing import split_column
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS
from nenkf_dask.experiment.document.faults import fault_in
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
    names: list[str]  # of the argument that each column belongs to; an array has several columns
    times: Array  # (rows,), in model time
    values: Array  # (rows, columns)
    labels: list[str] | None = None  # of each column's place in its array, if there are arrays

    @property
    def digest(self) -> str:
        """The hash changes when the data do, and not when only the file's form does."""
        return hashlib.sha256(repr(self.names).encode() + self.times.tobytes() + self.values.tobytes()).hexdigest()

    def placeholders(self) -> dict[str, Any]:
        """Return a value of the right shape for each argument, with which it gets its places in a settings vector."""
        first_row = self.values[np.isfinite(self.values).all(axis=1).argmax()]
        by_name = {name: first_row[np.equal(self.names, name)].tolist() for name in dict.fromkeys(self.names)}
        return {name: values if len(values) > 1 else values[0] for name, values in by_name.items()}

    def series(self, places_of: dict[str, slice], dt: float) -> InputSeries | None:
        """Return those of the inputs whose paths have places in a settings vector, for a model with the step ``dt``."""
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
                f"{dt:g}. Choose a dt that divides every interval, or give the inputs as means over each step.",
                key="model.dt",
            )

    def long_gaps(self, first: float, last: float) -> Array:
        """Return the rows that hold, between these times, for much longer than most do. Rows may be absent there."""
        intervals = np.diff(self.times)
        if len(intervals) < 3:
            return np.zeros(0, int)
        usual = np.median(intervals)
        is_regular = np.mean(abs(intervals / usual - 1) < _MONTHS_DIFFER) >= 2 / 3
        is_long = intervals > usual * (_LONG_IN_REGULAR_SERIES if is_regular else _LONG_IN_OTHERS)
        return np.flatnonzero(is_long & (self.times[1:] > first) & (self.times[:-1] + usual < last))

    def end(self, dt: float) -> float:
        """Return the time until which the last row holds. It lasts as long as the one before."""
        return float(self.times[-1] + (self.times[-1] - self.times[-2] if len(self.times) > 1 else dt))

    def known_until(self, time: float, dt: float) -> float:
        """Return the first time from this one on at which a value is missing, or else the table's end."""
        is_missing = np.isnan(self.values).any(axis=1) & (self.times >= time)
        return float(self.times[is_missing][0]) if is_missing.any() else self.end(dt)

    def require_covering(self, first: float, last: float, dt: float, advice: str) -> None:
        """Refuse inputs that lack a time from ``first`` to ``last``."""
        if first < self.times[0] - _EARLY * dt or last > self.end(dt) - _EARLY * dt:
            raise InputError(
                f"The inputs have rows from the model time {self.times[0]:.10g} to {self.times[-1]:.10g}, but the run "
                f"needs them from {first:.10g} to {last:.10g}. Extend them{advice}.",
                key="inputs.file",
            )
        low, high = np.searchsorted(self.times - _EARLY * dt, [first, last], side="right")
        gaps = np.argwhere(np.isnan(self.values[low - 1 : high]))
        if len(gaps):
            row, column = gaps[0]
            raise InputError(
                f"The input {self.names[column]!r} is missing at the model time {self.times[low - 1 + row]:.10g}. "
                "Fill it in, or remove that row so that the one before goes on holding.",
                key="inputs.file",
            )


def shares_observation_file(document: Document) -> bool:
    file = lookup(document, "inputs.file")
    return isinstance(file, str) and file == str(lookup(document, "observations.file"))


def input_columns(table: Document) -> dict[str, str]:
    columns = table["columns"]
    return columns if isinstance(columns, dict) else {name: name for name in columns}


def read_input_table(
    files: OpenFiles, folder: Path, observed: "ObservationTable | None", in_model_time: bool = False
) -> InputTable:
    """Read the file of ``[inputs]``, on the clock of the table that is ``observed``, if there is one.

    Without one, dates count from the file's first row. ``in_model_time`` refuses such times.
    """
    from nenkf_dask.readers.clock import doubts_about_drift, doubts_about_zones, start_on_clock_of
    from nenkf_dask.readers.table import read_table

    model = files.document["model"]
    table = files.document["inputs"]
    observations = files.document["observations"]
    if shares_observation_file(files.document):
        table = {key: observations[key] for key in FILE_OPTIONS if key in observations} | table
    column_of = input_columns(table)
    for name in column_of:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise fault_in(
                "inputs.columns", f"{name!r} cannot name an argument. Write columns = {{ rain = {name!r} }}."
            )
    options = replace(read_options(table, model), columns=list(column_of.values()), table="inputs")
    read = read_table(source_of(table, "inputs", folder), options)

    if in_model_time and not (isinstance(read.written, np.ndarray) and np.array_equal(read.written, read.times)):
        raise fault_in(
            "inputs.file",
            "this twin experiment has no record with dates, so its store cannot place those of a further file. Give "
            "the times as numbers of model time, which is 0 at the first row of the fit's own inputs.",
        )
    start = read.times[0] if observed is None else start_on_clock_of(observed, read, options)
    files.doubts.extend(read.doubts)
    files.doubts.extend(doubts_about_zones(observed, read, options) if observed else [])
    files.doubts.extend(doubts_about_drift(observed, read, start, model["dt"]) if observed else [])
    argument_of = {column: name for name, column in column_of.items()}
    names = [argument_of.get(column) or argument_of[split_column(column)[0]] for column in read.columns]
    order = _order_of_columns(read, files)
    labels = _labels_of_columns(read)[order].tolist() if read.dimensions else None
    return InputTable(
        names, start + read.steps.cumsum() * model["dt"], np.ascontiguousarray(read.values[:, order]), labels
    )


def _labels_of_columns(table: "ObservationTable") -> Array:
    """Label each column of an array as in ``rain: lat = 50, lon = 3``. A dimension with no labels counts from 0."""
    labels = np.array(table.columns, object)
    for column, dimensions in table.dimensions.items():
        along = [[f"{each.name} = {label}" for label in each.labels or range(each.length)] for each in dimensions]
        own = [f"{split_column(column)[0]}: {', '.join(sorted(place))}" for place in itertools.product(*along)]
        first = table.columns.index(column)
        labels[first : first + len(own)] = own
    return labels


def _order_of_columns(table: "ObservationTable", files: OpenFiles) -> Array:
    """An array whose stations are the cells is put in the order of the cells."""
    order = np.arange(len(table.columns))
    for column, dimensions in table.dimensions.items():
        name = repr(split_column(column)[0])
        names = files.names_in(CELLS)
        places = places_of_cells(dimensions[0], names, f"inputs.file: {name}")
        if places and len(dimensions) == 1:
            first = table.columns.index(column)
            order[first + np.array(places)] = first + np.arange(len(places))
        else:
            files.note_dimensions(dimensions, "inputs.file", name)
            if len(dimensions) == 1:
                files.doubts.extend(doubts_about_names(dimensions, names, f"inputs.file: {name}"))
    return order
