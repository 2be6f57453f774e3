"""Where xarray's idea of a missing value differs from that of the file's format.

xarray masks `_FillValue` and `missing_value`. NetCDF also calls a value missing if it lies outside `valid_range`,
`valid_min` or `valid_max`, or if it was never written and so holds its type's default fill value. Zarr v2, on the other
hand, gives arrays a `fill_value` of 0 by default, which xarray takes for a mark of missing values.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.readers.options import ReadOptions

# These are the NC_FILL constants of the NetCDF format. The netCDF4 library, which also has them, is optional.
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class _ValidRange:
    lowest: float
    highest: float
    is_packed: bool  # The limits apply to the numbers in the file, before `scale_factor` and `add_offset`.


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Apply a dataset's masks and packing, but let the zeros of Zarr v2 arrays stay zeros.

    Where other arrays have other fill values, somebody may have chosen the 0. It is then noted in the encoding, for
    `valid_values` to ask about.
    """
    dataset = dataset.copy()
    numeric = [variable for variable in dataset.variables.values() if variable.dtype.kind in "fiu"]
    all_are_zero = all(variable.attrs.get("_FillValue") == 0 for variable in numeric)
    for variable in numeric:
        if _has_zero_fill(variable, variable.attrs):
            del variable.attrs["_FillValue"]
            variable.encoding["zero_may_be_missing"] = not all_are_zero
    # Times stay undecoded, so that odd units on a variable that is not used do no harm.
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _has_zero_fill(variable: xr.Variable | xr.DataArray, conventions: dict) -> bool:
    """Tell whether this is a Zarr v2 array whose fill value of 0 no packing or `missing_value` shows to be meant."""
    is_zarr_v2 = "compressors" in variable.encoding and "serializer" not in variable.encoding
    is_meant = any(name in conventions for name in ("scale_factor", "add_offset", "missing_value"))
    return is_zarr_v2 and conventions.get("_FillValue") == 0 and not is_meant


def written_values(variable: xr.DataArray, origin: str, options: ReadOptions) -> np.ndarray:
    """Return a decoded variable's values, with NaN where a NetCDF file has never been written to."""
    values = variable.to_numpy()
    if values.dtype.kind not in "fiu":
        return values
    if _has_zero_fill(variable, variable.encoding) and np.isnan(values).any():
        raise InputError(
            f"{origin}: xarray has turned the zeros of {variable.name!r} into NaN, because its Zarr v2 array has a "
            f"fill_value of 0. Give the store's path as {options.table}.file, or open it with mask_and_scale=False."
        )
    is_from_netcdf = "source" in variable.encoding
    if not is_from_netcdf or variable.encoding.get("_FillValue") is not None or "_Unsigned" in variable.encoding:
        return values
    stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
    default_fill = _DEFAULT_FILLS.get(stored_type.str[1:])
    if default_fill is None:
        return values
    return _masked(values, _packed(variable, values) == stored_type.type(default_fill))


def valid_values(variable: xr.DataArray, origin: str, options: ReadOptions) -> np.ndarray:
    """Return a decoded variable's values, with NaN for all that its format calls missing."""
    values = written_values(variable, origin, options)
    if values.dtype.kind not in "fiu":
        return values
    if variable.encoding.get("zero_may_be_missing") and options.missing is None and (values == 0).any():
        raise InputError(
            f"{origin}: {variable.name!r} has zeros and a fill_value of 0, which Zarr v2 also sets by default. Set "
            f"{options.table}.missing = [] if the zeros are observations, or [0] if they mark missing values."
        )
    valid = _valid_range(variable, origin)
    compared = _packed(variable, values) if valid.is_packed else values
    invalid = (compared < valid.lowest) | (compared > valid.highest)
    is_as_stored = "source" in variable.encoding or "compressors" in variable.encoding or _is_packed(variable)
    if invalid.any() and not is_as_stored:
        # Arithmetic keeps a variable's attributes, although it may change the units that they refer to.
        raise InputError(
            f"{origin}: {variable.name!r} has values outside the valid range in its attributes, {valid.lowest:g} to "
            f"{valid.highest:g}. Mask them with .where(), or remove the range with .drop_attrs() if it is out of date."
        )
    return _masked(values, invalid)


def _masked(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    if not missing.any():
        return values
    return np.where(missing, np.nan, values)


def _is_packed(variable: xr.DataArray) -> bool:
    return "scale_factor" in variable.encoding or "add_offset" in variable.encoding


def _packed(variable: xr.DataArray, values: np.ndarray) -> np.ndarray:
    if not _is_packed(variable):
        return values
    offset = variable.encoding.get("add_offset", 0)
    scale = variable.encoding.get("scale_factor", 1)
    packed = (values.astype(np.float64) - offset) / scale
    stored_type = np.dtype(variable.encoding.get("dtype", np.float64))
    if stored_type.kind in "iu":
        return np.rint(packed)
    return packed.astype(stored_type)


def _valid_range(variable: xr.DataArray, origin: str) -> _ValidRange:
    """The limits are of the packed numbers, unless they are floats on a variable that is packed into integers."""
    attributes = variable.attrs
    stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
    written = [attributes.get("valid_min"), attributes.get("valid_max")]
    if "valid_range" in attributes:
        written = list(np.ravel(attributes["valid_range"]))
    try:
        lowest, highest = (_limit(limit, variable, stored_type) for limit in written)
    except (TypeError, ValueError):
        raise InputError(
            f"{origin}: the valid range of {variable.name!r} is not two numbers. Correct or remove its attributes "
            "valid_range, valid_min and valid_max."
        ) from None
    are_floats = any(np.asarray(limit).dtype.kind == "f" for limit in written)
    return _ValidRange(
        lowest=-np.inf if lowest is None else lowest,
        highest=np.inf if highest is None else highest,
        is_packed=not (are_floats and stored_type.kind in "iu"),
    )


def _limit(written: object, variable: xr.DataArray, stored_type: np.dtype) -> float | None:
    if written is None:
        return None
    limit = float(np.asarray(written).item())
    if limit < 0 and str(variable.encoding.get("_Unsigned")).lower() == "true":
        # The classic format has no unsigned types, so it writes the limit 250 of a byte as -6.
        limit += 2 ** (8 * stored_type.itemsize)
    return limit
