"""The cells of a NetCDF file, a Zarr store or an xarray object."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import Cells, Column, holds_dates, plain_array
from nenkf_dask.experiment.observations.names import Names

_INSTALL = "Install it with: pip install netCDF4"


def array_cells(source: object, time: str | None, columns: Sequence[str] | None) -> Cells:
    """A variable over (time,) is one column; one over (time, x) gives `name[0]`, `name[1]`, ..."""
    if isinstance(source, xr.DataArray):
        name = "values" if source.name is None else source.name
        return _cells(source.to_dataset(name=name), "the DataArray", time, columns)
    if isinstance(source, xr.Dataset):
        return _cells(source, "the Dataset", time, columns)
    if not isinstance(source, Path):
        kind = type(source).__name__
        raise InputError(f"observations.file must be a path, a Dataset, a DataArray or a DataFrame, not a {kind}.")
    try:
        with _open(source) as dataset:
            return _cells(dataset, str(source), time, columns)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        kind = "Zarr" if source.is_dir() else "NetCDF"
        raise InputError(f"{source} cannot be read as a {kind} dataset: {error}. Write or copy it again.") from error


def _open(path: Path) -> xr.Dataset:
    """Times stay undecoded, so that odd units on a variable that is not used do no harm."""
    if path.is_dir():
        return xr.open_dataset(path, engine="zarr", consolidated=False, decode_times=False, decode_timedelta=False)
    if find_spec("netCDF4") is None:
        raise InputError(f"{path} is a NetCDF file, which needs the netCDF4 library. {_INSTALL}")
    return xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)


def _cells(dataset: xr.Dataset, origin: str, time: str | None, columns: Sequence[str] | None) -> Cells:
    from_zarr = "source" in dataset.encoding and Path(dataset.encoding["source"]).is_dir()
    dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    clock = _find_time(dataset, origin, time)
    dimension = clock.dims[0]
    if columns is None:
        bounds = clock.attrs.get("bounds", clock.encoding.get("bounds"))
        others = (name for name, variable in dataset.data_vars.items() if dimension in variable.dims)
        columns = [str(name) for name in others if name not in (clock.name, bounds)]
        if len(columns) > 1 and from_zarr:
            names = ", ".join(sorted(columns))
            raise InputError(
                f"{origin} holds several variables ({names}), and Zarr keeps no order among them. Say which state "
                f"variable each one measures: observations.columns = {{ {min(columns)!r} = 0, ... }}."
            )
    keys = list(dataset.variables)
    variables = Names([str(key) for key in keys], origin)
    loaded: dict[int, dict[str, np.ndarray]] = {}
    available: dict[str, np.ndarray] = {str(clock.name): np.empty(0)}
    asked: list[str] = []
    for name in columns:
        index = variables.find(name if name in variables else name.rsplit("[", 1)[0], "observations.columns")
        if index not in loaded:
            loaded[index] = _columns(dataset[keys[index]], dimension, origin)
            available |= {variables.names[index] + suffix: data for suffix, data in loaded[index].items()}
        asked += [name + suffix for suffix in loaded[index]] if name in variables else [name]
    arrays = list(available.values())
    chosen = zip(asked, Names(list(available), origin).find_columns(asked, time=0), strict=True)
    return Cells(
        origin=origin,
        row_word="index",
        rows=np.arange(clock.size),
        time=Column(str(clock.name), _times(clock, origin)),
        columns=tuple(Column(name, arrays[index]) for name, index in chosen),
    )


def _find_time(dataset: xr.Dataset, origin: str, time: str | None) -> xr.DataArray:
    """The one-dimensional variable that holds the times."""
    name = "time" if time is None else time
    keys = [key for key, variable in dataset.variables.items() if variable.ndim == 1]
    if name in dataset.dims:
        keys = [key for key in keys if dataset[key].dims == (name,)]
    known = Names([str(key) for key in keys], origin)
    if not keys or (time in dataset.dims and name not in known):
        raise InputError(f"{origin} has no coordinate of times. Add one, as in .assign_coords(time=...).")
    if time is None and name not in known and len(dataset.dims) == len(dataset.data_vars) == 1 and len(keys) == 2:
        for key in dataset.indexes:  # a lone series and its coordinate
            return dataset[key]

    def dated(index: int) -> bool:
        variable = dataset[keys[index]]
        return _is_cf_time(variable) or holds_dates(plain_array(variable[:5].to_numpy()))

    return dataset[keys[known.find_time(time, dated)]]


def _is_cf_time(variable: xr.DataArray) -> bool:
    return " since " in str(variable.attrs.get("units", ""))


def _times(clock: xr.DataArray, origin: str) -> np.ndarray:
    if not _is_cf_time(clock):
        return plain_array(clock.to_numpy())
    try:
        return xr.coders.CFDatetimeCoder().decode(clock.variable.to_base_variable()).to_numpy()
    except (ValueError, OverflowError, ImportError) as error:
        fix = "Write them in days, hours or seconds since a date, or remove the units to count in model time."
        if find_spec("cftime") is None:
            fix = f"Model calendars need the cftime library. {_INSTALL}"
        raise InputError(
            f"{origin}: cannot read the times {clock.name!r}, in {clock.attrs['units']!r} on the "
            f"{clock.attrs.get('calendar', 'standard')} calendar. {fix}"
        ) from error


def _columns(variable: xr.DataArray, dimension: object, origin: str) -> dict[str, np.ndarray]:
    """A variable's columns, by what follows its name: "", or "[0]", "[1]", ..."""
    if variable.ndim > 2:
        variable = variable.squeeze([name for name, size in variable.sizes.items() if size == 1 and name != dimension])
    if dimension not in variable.dims or variable.ndim > 2:
        raise InputError(
            f"{origin}: {variable.name!r} has the dimensions {variable.dims}, but observations need {dimension!r} and "
            "at most one more. Select or stack the others, or choose other variables with observations.columns."
        )
    data = variable.transpose(dimension, ...).to_numpy()
    if data.ndim == 1:
        return {"": plain_array(data)}
    return {f"[{index}]": plain_array(column) for index, column in enumerate(data.T)}
