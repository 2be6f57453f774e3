"""Opening NetCDF files and Zarr stores, with their values as they are stored."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from nenkf_dask.errors import InputError
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.text import read_bytes

# The NetCDF library reads a header of the classic format in blocks, and fails in memory if one passes the end.
_PADDING = bytes(8192)


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """Open a dataset whose masks, packing and times are still to be applied. Any failure to read is an InputError."""
    try:
        with _open(path) as dataset:
            yield dataset
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        kind = "Zarr" if path.is_dir() else "NetCDF"
        raise InputError(f"{path} cannot be read as a {kind} dataset: {error}. Write or copy it again.") from error


def _open(path: Path) -> xr.Dataset:
    if path.is_dir():
        # Given a path, xarray would take "::" in it for a chain of URLs.
        store: Any = LocalStore(path, read_only=True)
        dataset = xr.open_dataset(store, engine="zarr", consolidated=False, decode_cf=False)
        dataset.encoding["source"] = str(path)
        for variable in dataset.variables.values():
            variable.encoding["store"] = path
        return dataset
    if find_spec("netCDF4") is None:
        raise InputError(
            f"{path} is a NetCDF file, which needs the netCDF4 library. Install it with: pip install netCDF4"
        )
    import netCDF4

    # HDF5 shares its state among all the handles of one file. Closing ours would damage one that the user holds open,
    # and the next opening would crash the process. So the library is given the file's memory, and not its name.
    with path.open("rb") as file:
        if file.read(4) == b"\x89HDF":
            memory: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        else:
            memory = read_bytes(path)
            _require_whole(memory, path)
            memory += _PADDING
    return xr.open_dataset(xr.backends.NetCDF4DataStore(netCDF4.Dataset("data", memory=memory)), decode_cf=False)


def _require_whole(content: bytes, path: Path) -> None:
    """Refuse a file that is cut off, of which the NetCDF library would read the rest as zeros.

    In a whole file, no variable's last value depends on what follows the file's end.
    """
    import netCDF4

    last_values = []
    with suppress(OSError, RuntimeError, IndexError):
        for padding in (_PADDING, b"\x01" * len(_PADDING)):
            with netCDF4.Dataset("data", memory=content + padding) as handle:
                handle.set_auto_maskandscale(False)
                variables = [variable for variable in handle.variables.values() if variable.size]
                last_values.append([np.asarray(variable[(-1,) * variable.ndim]).tobytes() for variable in variables])
    if content.startswith(b"CDF") and (len(last_values) < 2 or last_values[0] != last_values[1]):
        raise InputError(f"{path} is a NetCDF file that is cut off before its end. Download or copy it again.")


def without_absent_chunks(variable: xr.DataArray, origin: str, options: ReadOptions) -> tuple[xr.DataArray, str]:
    """Return a decoded variable with NaN in the chunks that its Zarr store lacks, and a warning if there are any.

    Zarr reads such a chunk as the array's fill value, and by default writes no chunk that holds nothing else. A chunk
    of zeros is often real, as in a dry spell, so that stays. A chunk of any other one number is taken to be missing.
    """
    if "store" not in variable.encoding or options.missing == [] or variable.dtype.kind not in "fiu":
        return variable, ""
    path = variable.encoding["store"]
    array: Any = zarr.open_array(LocalStore(path, read_only=True), path=str(variable.name), mode="r")
    lengths = array.shards or array.chunks
    is_absent = np.zeros(array.shape, bool)
    for index in np.ndindex(tuple(-(-size // length) for size, length in zip(array.shape, lengths, strict=True))):
        if not (path / str(variable.name) / array.metadata.encode_chunk_key(index)).exists():
            chunk = tuple(slice(i * length, (i + 1) * length) for i, length in zip(index, lengths, strict=True))
            is_absent[chunk] = True
    values = variable.to_numpy()
    is_absent = is_absent.reshape(values.shape) & ~np.isnan(values)
    if not is_absent.any():
        return variable, ""
    lacking = f"{origin} lacks the chunks that hold {is_absent.sum():,} values of {variable.name!r}."
    if not values[is_absent].any():
        advice = f"If they are real, set {options.table}.missing = []. If they were lost, copy the store again."
        return variable, f"{lacking} They are read as 0. {advice}"
    advice = f"If they are all {values[is_absent][0]:g}, set {options.table}.missing = []."
    return variable.copy(data=np.where(is_absent, np.nan, values)), f"{lacking} They count as missing. {advice}"
