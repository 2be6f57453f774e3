"""Read the files that a prediction adds to a fit: a longer record, and other inputs."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.input_table import InputTable, read_input_table, shares_observation_file
from nenkf_dask.experiment.data.measurements import Measurements, measurements_of, read_observation_table
from nenkf_dask.experiment.data.open_files import OpenFiles
from nenkf_dask.experiment.data.pairing import Pairing
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS
from nenkf_dask.experiment.document.paths import Document, changed

if TYPE_CHECKING:
    from nenkf_dask.readers.table import ObservationTable

_SECONDS_PER_DAY = 86400


def longer_record(source: Any, document: Document, fitted: Measurements) -> tuple[Measurements, "ObservationTable"]:
    """Read a file as the fit's complete ``document`` read its own, and refuse it unless it begins as that did."""
    observations = document["observations"] | {"file": source}
    table = read_observation_table(observations, document["model"], Path.cwd())
    for column in fitted.columns:
        if column not in table.columns:
            raise _other_record(f"it has no column {column!r}")
    pairing = Pairing(dict(zip(fitted.columns, fitted.variables, strict=True)))
    record = measurements_of(table, pairing, observations, document["model"]["dt"])
    count = len(fitted.times)
    if len(record.times) < count:
        raise _other_record(f"it has {len(record.times):,} times, and the fit had {count:,}")
    if (record.dates is None) != (fitted.dates is None):
        raise _other_record("only one of the two has dates")
    is_other_time = abs(record.analysis_times[:count] - fitted.analysis_times) > 1e-3 * document["model"]["dt"]
    if record.dates is not None:
        is_other_time |= record.dates[:count] != fitted.dates
    if is_other_time.any():
        row = int(is_other_time.argmax())
        raise _other_record(f"its time number {row + 1:,} is {_time(record, row)}, and not {_time(fitted, row)}")
    for what, new, old in (("", record.values, fitted.values), ("the error of ", record.errors, fitted.errors)):
        if new is not None and old is not None and len(places := _differences(new[:count], old)):
            row, column = places[0]
            raise _other_record(
                f"at {_time(fitted, row)}, {what}{fitted.columns[column]!r} is {new[row, column]:.15g}, and not "
                f"{old[row, column]:.15g}"
            )
    return record, table


def require_same_inputs(new: InputTable, fitted: InputTable, end: float) -> None:
    """Refuse the inputs of a longer record unless they are those of the fit before the model time ``end``."""
    rows = np.count_nonzero(fitted.times < end)
    if len(places := _differences(new.values[:rows], fitted.values[:rows])):
        row, column = places[0]
        raise _other_record(f"the input {fitted.names[column]!r} differs at the model time {fitted.times[row]:.10g}")


def _differences(new: Array, old: Array) -> Array:
    """A value that has been written to a file and read again may have changed in its last digit."""
    return np.argwhere(~np.isclose(new, old, rtol=1e-12, atol=0.0, equal_nan=True))


def _time(record: Measurements, row: int) -> str:
    if record.dates is None:
        return f"{record.times[row]:.10g}"
    return str(np.datetime_as_string(record.dates[row], unit="auto"))


def _other_record(difference: str) -> InputError:
    return InputError(
        f"--observations does not begin as the fitted record does: {difference}. Give the whole record with the new "
        "times at its end, or fit the experiment to this file."
    )


def later_inputs(
    source: Any, document: Document, fitted: InputTable, record: Measurements | None, table: "ObservationTable | None"
) -> tuple[InputTable, list[str]]:
    """Read a file of inputs as the fit did its own, and return it with the warnings about it.

    It is put on the clock of the ``table`` of observations if that has been read, and otherwise of the ``record``.
    """
    inputs = document["inputs"]
    if shares_observation_file(document):
        inputs = {key: value for key, value in document["observations"].items() if key in FILE_OPTIONS} | inputs
    document = changed(document, {"inputs": inputs | {"file": source}, "observations.file": None})
    files = OpenFiles(document, None, {}, {}, [])
    if record and not table:
        table = _clock_of(record, document["model"], files.doubts)
    series = read_input_table(files, Path.cwd(), table, in_model_time=table is None)
    if series.names != fitted.names:
        raise InputError(
            f"The new inputs have {len(series.names):,} values at a time, and those of the fit had "
            f"{len(fitted.names):,}. Give a file with the same columns.",
            key="inputs.file",
        )
    return _in_order_of(fitted, series, files.doubts), files.doubts


def _in_order_of(fitted: InputTable, series: InputTable, doubts: list[str]) -> InputTable:
    """Match the places of each array by their labels."""
    if fitted.labels is None or series.labels is None:
        if len(set(fitted.names)) < len(fitted.names):
            doubts.append("An array of the new inputs is taken by position, since the fit's store has no labels of it.")
        return series
    if series.labels == fitted.labels:
        return series
    column_of = {label: column for column, label in enumerate(series.labels)}
    for label in fitted.labels:
        if label not in column_of or len(column_of) < len(series.labels):
            raise InputError(
                f"The new inputs lack {label!r}, or have a label twice. Label their arrays as those of the fit were.",
                key="inputs.file",
            )
    return replace(series, values=series.values[:, [column_of[label] for label in fitted.labels]], labels=fitted.labels)


def _clock_of(record: Measurements, model: Document, doubts: list[str]) -> "ObservationTable":
    """Stand in for the table that a record was read from, as far as its times go."""
    import pandas as pd  # It is slow to import.

    from nenkf_dask.readers.table import ObservationTable
    from nenkf_dask.readers.time_units import parse_time_unit

    again = "Give the observations' file too, with --observations, which puts the two on one clock."
    unit = parse_time_unit(model["time_unit"]) if "time_unit" in model else None
    if record.dates is None and unit and record.times[0] == 0:
        raise InputError(f"The store has only the model times of its record, counted from the first. {again}")
    if record.dates is not None and unit and unit.mean_seconds * model["dt"] < _SECONDS_PER_DAY:
        doubts.append(f"The new inputs are taken to have a time zone exactly if the observations had one. {again}")
    return ObservationTable(
        columns=(),
        steps=record.steps(model["dt"]),
        times=record.times,
        dates=record.dates,
        take=record.values.take,
        written=record.times if record.dates is None else pd.DatetimeIndex(record.dates),
        stations={},
        dimensions={},
        has_sorted_stations=False,
        utc_offset=None,
        is_local=False,
        doubts=(),
    )
