"""The cells of a NetCDF file, a Zarr store or an xarray object."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.readers.array_files import opened, without_absent_chunks
from nenkf_dask.readers.array_masks import decoded, valid_values, written_values
from nenkf_dask.readers.cells import Cells, Column, TimePart, holds_dates, plain_array
from nenkf_dask.readers.cf_times import decode_times, is_cf_time
from nenkf_dask.readers.dimensions import dimensions_of
from nenkf_dask.readers.names import ColumnNames
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.time_columns import Source, TimeColumns, find_time_columns


def array_cells(source: object, options: ReadOptions) -> Cells:
    """Make one column of a variable over (time,), and `name[0]`, `name[1]`, ... of one over (time, y, x), by rows."""
    if isinstance(source, xr.DataArray):
        name = "values" if source.name is None else source.name
        return _dataset_cells(source.to_dataset(name=name), "the DataArray", options)
    if isinstance(source, xr.Dataset):
        return _dataset_cells(source, "the Dataset", options)
    if not isinstance(source, Path):
        kind = type(source).__name__
        raise options.error("file", f"must be a path, a Dataset, a DataArray or a DataFrame, not a {kind}.")
    with opened(source) as dataset:
        return _dataset_cells(dataset, str(source), options)


def _dataset_cells(dataset: xr.Dataset, origin: str, options: ReadOptions) -> Cells:
    is_from_zarr = "source" in dataset.encoding and Path(dataset.encoding["source"]).is_dir()
    dataset = decoded(dataset)

    candidates = _possible_times(dataset, origin, options)
    source = Source(
        ColumnNames([str(variable.name) for variable in candidates], origin, options),
        column=lambda index: _time_column(candidates[index], origin, options),
        holds_dates=lambda index: _holds_dates(candidates[index]),
    )
    time_columns = _find_time_variables(dataset, source, options)
    time_variables = [candidates[index] for index in time_columns.parts.values()]
    dimension = time_variables[0].dims[0]
    if any(variable.dims != (dimension,) for variable in time_variables):
        raise InputError(f"{origin}: the parts of the time lie along different dimensions. Join them with .stack().")
    if any(candidates[index].dims != (dimension,) for index in time_columns.other_dates.values()):
        time_columns = replace(time_columns, other_dates={})

    observed_names = options.columns
    if observed_names is None:
        about_time = [variable for index, variable in enumerate(candidates) if time_columns.is_about_time(index)]
        observed_names = _other_variables(dataset, dimension, about_time)
        if is_from_zarr and len(observed_names) > 1:
            raise InputError(
                f"{origin} holds several variables ({', '.join(sorted(observed_names))}), and Zarr keeps no order "
                "among them. Say which state variable each one measures: "
                f"{options.table}.columns = {{ {min(observed_names)!r} = 0, ... }}."
            )
    columns = _observed_columns(dataset, observed_names, time_variables, origin, options)
    cells = source.cells(time_columns, columns, "index", np.arange(dataset.sizes[dimension]))
    return replace(cells, is_in_utc=True)


def _possible_times(dataset: xr.Dataset, origin: str, options: ReadOptions) -> list[xr.DataArray]:
    name = options.time_names[0] if options.time_names else "time"
    variables = [dataset[key] for key, variable in dataset.variables.items() if variable.ndim == 1]
    if name in dataset.dims:
        variables = [variable for variable in variables if variable.dims == (name,)]
    names = ColumnNames([str(variable.name) for variable in variables], origin, options)
    names_a_bare_dimension = options.time is not None and name in dataset.dims and name not in names
    if not variables or names_a_bare_dimension:
        raise InputError(f"{origin} has no coordinate of times. Add one, as in .assign_coords(time=...).")
    return variables


def _find_time_variables(dataset: xr.Dataset, source: Source, options: ReadOptions) -> TimeColumns:
    """A lone series has its coordinate as the time, whatever that is called."""
    is_lone_series = len(dataset.dims) == len(dataset.data_vars) == len(dataset.indexes) == 1
    if options.time is None and "time" not in source.names and is_lone_series and len(source.names.names) == 2:
        coordinate = str(next(iter(dataset.indexes)))
        return TimeColumns({TimePart.WHOLE: source.names.find(coordinate, "time")})
    return find_time_columns(source, options)


def _holds_dates(variable: xr.DataArray) -> bool:
    return is_cf_time(variable) or holds_dates(plain_array(variable[:5].to_numpy()))


def _time_column(variable: xr.DataArray, origin: str, options: ReadOptions) -> Column:
    """Return a variable as dates if it counts from a date, and otherwise as it is, with its `units`."""
    name = str(variable.name)
    values = written_values(variable, origin, options)
    is_single = values.dtype == np.float32
    if is_cf_time(variable):
        return Column(name, decode_times(variable, values, origin), is_single_precision=is_single)
    return Column(name, plain_array(values), str(variable.attrs.get("units", "")), is_single_precision=is_single)


def _other_variables(dataset: xr.Dataset, dimension: Hashable, about_time: list[xr.DataArray]) -> list[str]:
    left_out = set()
    for variable in about_time:
        left_out.add(variable.name)
        left_out.add(variable.attrs.get("bounds", variable.encoding.get("bounds")))
    along_time = [name for name, variable in dataset.data_vars.items() if dimension in variable.dims]
    return [str(name) for name in along_time if name not in left_out]


def _observed_columns(
    dataset: xr.Dataset, asked: Sequence[str], time_variables: list[xr.DataArray], origin: str, options: ReadOptions
) -> tuple[Column, ...]:
    keys = list(dataset.variables)
    variables = ColumnNames([str(key) for key in keys], origin, options)
    dimension = time_variables[0].dims[0]
    loaded: dict[int, dict[str, Column]] = {}
    # The variables of the time come first, so that asking for one of them is reported as such.
    available = {str(variable.name): Column("", np.empty(0)) for variable in time_variables}
    column_names: list[str] = []
    for name in asked:
        is_whole_variable = name in variables
        variable_name = name if is_whole_variable else name.rsplit("[", 1)[0]
        index = variables.find(variable_name, options.key_of_column(name))
        if index not in loaded:
            loaded[index] = _split_into_columns(dataset, keys[index], dimension, origin, options)
        for suffix, column in loaded[index].items():
            # The order of an array's places does not matter to a column that is asked for singly.
            available[variables.names[index] + suffix] = column if is_whole_variable else replace(column, dimensions=())
        column_names += [name + suffix for suffix in loaded[index]] if is_whole_variable else [name]
    columns = list(available.values())
    indices = ColumnNames(list(available), origin, options).find_observed(column_names, range(len(time_variables)))
    return tuple(replace(columns[index], name=name) for name, index in zip(column_names, indices, strict=True))


def _split_into_columns(
    dataset: xr.Dataset, key: Hashable, dimension: Hashable, origin: str, options: ReadOptions
) -> dict[str, Column]:
    """Return a variable's columns, by what follows its name: "", or "[0]", "[1]", ..."""
    variable = dataset[key]
    if variable.ndim > 2:
        variable = variable.squeeze([name for name, size in variable.sizes.items() if size == 1 and name != dimension])
    if dimension not in variable.dims:
        raise InputError(
            f"{origin}: {variable.name!r} has the dimensions {variable.dims}, but observations need {dimension!r}. "
            f"Choose other variables with {options.table}.columns."
        )
    variable, doubt = without_absent_chunks(variable, origin, options)
    data = valid_values(variable.transpose(dimension, ...), origin, options)
    if data.ndim == 1:
        return {"": Column("", plain_array(data), doubt=doubt)}
    dimensions = dimensions_of(variable, dataset, without=dimension)
    stations = dimensions[0].names if len(dimensions) == 1 else ()
    columns = {}
    for index, values in enumerate(data.reshape(len(data), math.prod(data.shape[1:])).T):
        station = stations[index] if stations else ""
        columns[f"[{index}]"] = Column("", plain_array(values), "", station, () if index else dimensions, doubt)
    return columns
