"""A user's observations, read once and matched to the model's variables or to the operator's outputs."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, NoColumnError, NotANumberError, suggest
from nenkf_dask.experiment.data.joining import Names
from nenkf_dask.experiment.data.pairing import Pairer, Pairing, columns_named, split_column
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS
from nenkf_dask.experiment.document.faults import fault_in, invalid
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.locations import local_path

if TYPE_CHECKING:  # The readers import pandas and xarray, which a twin experiment and a worker do not need.
    from nenkf_dask.readers.options import ReadOptions
    from nenkf_dask.readers.table import ObservationTable


@dataclass(frozen=True)
class Measurements:
    columns: list[str]
    variables: list[int]  # that each column measures; with an operator or with locations, which of its outputs
    times: Array  # (cycles,), in model time as written
    elapsed: Array  # (cycles,): model time since the first, on whole steps of the model
    values: Array  # (cycles, columns), and NaN where one is missing
    dates: Array | None
    errors: Array | None = None  # (cycles, columns): each value's own, and NaN throughout a column that has none

    def steps(self, dt: float) -> Array:
        """Return the model steps from each time to the next, after a 0 for the first."""
        steps = np.diff(self.elapsed, prepend=0) / dt
        between_steps = abs(steps - np.round(steps)) > 1e-6 * steps
        if between_steps.any():
            time = self.times[between_steps][0]
            raise InputError(
                f"The observation time {time:g} lies between model steps. Change model.dt.", key="model.dt"
            )
        return np.round(steps).astype(np.intp)

    @property
    def analysis_times(self) -> Array:
        """Return the times (cycles,) at which the model arrives, without the rounding of those that were written."""
        return self.times[0] + self.elapsed

    @property
    def has_own_errors(self) -> Array:
        """Return which columns have an error for each value, as a mask."""
        if self.errors is None:
            return np.zeros(len(self.columns), bool)
        return ~np.isnan(self.errors[0])

    @property
    def digest(self) -> str:
        """The hash changes when the data do, and not when only the file's form does."""
        values = np.where(np.isnan(self.values), np.inf, self.values)  # NaN has many bit patterns.
        numbers = self.elapsed.tobytes() + self.times[0].tobytes() + values.tobytes()
        if self.errors is not None:
            numbers += np.nan_to_num(self.errors).tobytes()
        return hashlib.sha256(numbers + str(self.variables).encode()).hexdigest()


def source_of(table: Document, path: str, folder: Path) -> Any:
    source = table["file"]
    if isinstance(source, str):
        return local_path(source, folder).absolute()
    if not hasattr(source, "dims") and not hasattr(source, "columns"):
        raise invalid(f"{path}.file", f"should be a path, an xarray object or a DataFrame, not {source!r}.")
    return source


def read_options(table: Document, model: Document) -> "ReadOptions":
    from nenkf_dask.readers.options import ReadOptions

    options: Document = {option: table.get(option) for option in FILE_OPTIONS}
    if not isinstance(options["missing"], list | None):
        options["missing"] = [options["missing"]]
    return ReadOptions(model["dt"], model.get("time_unit"), **options)


def read_observation_table(observations: Document, model: Document, folder: Path) -> "ObservationTable":
    """Return the observed columns of an ``[observations]`` table's file, and those of their errors."""
    from nenkf_dask.readers.table import read_table

    source = source_of(observations, "observations", folder)
    options = replace(read_options(observations, model), station=observations.get("station"))
    error_names = list(observations.get("error_columns", {}).values())
    keys = list(observations.get("columns", {}))
    if not keys:
        try:
            return read_table(source, options)
        except NotANumberError as error:
            hint = "" if options.station else " If that column names stations, give it as observations.station."
            raise NotANumberError(f"{error}{hint}", key=error.key) from None
    if options.station is None:
        return read_table(source, replace(options, columns=list(dict.fromkeys([*keys, *error_names]))))
    names = list(dict.fromkeys([*(split_column(key)[0] for key in keys), *error_names]))
    try:
        return read_table(source, replace(options, columns=names))
    except NoColumnError:
        if any(split_column(key)[1] for key in keys):
            raise
    return read_table(source, options)  # The keys are those of stations, then.


def pair_columns(
    table: "ObservationTable", observations: Document, outputs: int, names: Names, inputs: Collection[str]
) -> Pairing:
    """Match a table's columns to the ``outputs`` that can be observed: variables, locations or an operator's outputs.

    A file of locations or of cells may give those ``names``. The columns of the ``inputs`` are not observations.
    """
    left_out = set(_error_columns(table.columns, observations.get("error_columns", {})).values())
    if "columns" not in observations:
        left_out |= {column for name in inputs for column in columns_named(name, table.columns)}
    columns = [column for column in table.columns if column not in left_out]
    has_names = {split_column(column)[0]: first.has_names for column, (first, *_) in table.dimensions.items()}
    pairer = Pairer(columns, table.stations, has_names, names)
    if "columns" in observations:
        return pairer.as_written(observations["columns"], is_long="station" in observations)
    pairing = pairer.by_itself(outputs)
    if pairing is None:
        raise InputError(_how_to_choose(columns, outputs, observations), key="observations.columns")
    return pairing


def measurements_of(table: "ObservationTable", pairing: Pairing, observations: Document, dt: float) -> Measurements:
    errors_of = _error_columns(table.columns, observations.get("error_columns", {}))
    position = {column: number for number, column in enumerate(table.columns)}
    columns = list(pairing.variable_of)
    values = table.take([position[column] for column in columns])
    errors = np.full_like(values, np.nan) if errors_of else None
    for number, column in enumerate(columns):
        if errors is not None and column in errors_of:
            own = table.take([position[errors_of[column]]])[:, 0]
            errors[:, number] = _checked_errors(own, values[:, number], errors_of[column], table)
    elapsed = table.steps.cumsum() * dt
    return Measurements(columns, list(pairing.variable_of.values()), table.times, elapsed, values, table.dates, errors)


def _how_to_choose(columns: list[str], outputs: int, observations: Document) -> str:
    from nenkf_dask.readers.table import way_out

    counted = f"the model has {outputs} variables. Say which variable"
    if "operator" in observations and ":" in str(observations["operator"]):
        counted = f"the operator has {outputs} outputs. Say which output"
    elif "locations" in observations:
        counted = f"there are {outputs} locations. Say which location"
    quantities = list(dict.fromkeys(split_column(column)[0] for column in columns))
    message = (
        f"The observations have {len(columns)} columns and {counted} each one measures: "
        f"observations.columns = {{ {quantities[0]!r} = 0 }}."
    )
    if "station" in observations:
        message += f" There is a column for each station and each of: {', '.join(quantities)}."
    if "station" in observations and "locations" not in observations:
        message += " Stations that lie between the cells need observations.locations."
    return message + way_out(observations["file"])


def _error_columns(columns: tuple[str, ...], error_name_of: dict[str, str]) -> dict[str, str]:
    """Return the column of the errors, for each column that has one."""
    errors_of: dict[str, str] = {}
    for key, error_name in error_name_of.items():
        observed = columns_named(key, columns)
        errors = columns_named(error_name, columns)
        for name, found in ((key, observed), (error_name, errors)):
            if not found:
                advice = suggest(name, {split_column(column)[0] for column in columns})
                raise fault_in("observations.error_columns", f"{name!r} is not among the columns. {advice}")
        if len(errors) not in (1, len(observed)) or errors == observed:
            raise fault_in("observations.error_columns", f"{error_name!r} should be another array of {key!r}'s shape.")
        errors_of |= dict(zip(observed, errors * (len(observed) // len(errors)), strict=True))
    return errors_of


def _checked_errors(errors: Array, values: Array, name: str, table: "ObservationTable") -> Array:
    """Return one column's errors, with a 1 where there is no value."""
    is_faulty = ~np.isnan(values) & ~(errors > 0)
    if is_faulty.any():
        row = int(is_faulty.argmax())
        fault = "is missing" if np.isnan(errors[row]) else f"is {errors[row]:g}"
        raise fault_in(
            "observations.error_columns",
            f"at the time {table.written[row]}, the error in {name!r} {fault}. Each value "
            "needs a standard deviation over 0. Give it one, or remove the value.",
        )
    return np.where(np.isnan(values), 1.0, errors)
