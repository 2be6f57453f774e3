"""The checksums by which a store knows its own values: one for each variable of each run, and one for a fixed array.

A run's checksum is a weighted sum over its entries, in which one that was never written counts as 0. So the
checksums of the pieces of a history add up to that of the whole, and padding changes nothing.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.introspection import digest

CHECKSUM = np.uint32

_NAN_BITS = np.array(np.nan).view(np.uint64)
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_STRIDE = 1_000_003  # between the weights along one axis and those along the next


def is_blank(values: Array) -> Array:
    """Say where values are what an absent chunk reads as: NaN, an empty text or the whole number 0."""
    if values.dtype.kind == "f":
        return np.isnan(values)
    return values == ("" if values.dtype.kind in "OTU" else 0)


def checksums(values: Array, start: int = 0) -> Array:
    """Return the checksum (runs,) of each run's ``values`` (runs, ...). A history's piece begins at ``start``."""
    rows = values.reshape(len(values), math.prod(values.shape[1:]))
    blank = is_blank(rows)
    if rows.dtype.kind == "f":
        bits = np.asarray(rows, np.float64).view(np.uint64) ^ _NAN_BITS
        bits[blank] = 0
    elif rows.dtype.kind in "OTU":
        bits = np.zeros(rows.shape, np.uint64)
        bits[~blank] = [zlib.crc32(text.encode()) for text in rows[~blank].tolist()]
    else:
        bits = rows.astype(np.uint64)
    # Every bit is mixed into the upper half. Otherwise many equal round numbers could add up to 0.
    bits ^= bits >> _HALF
    bits *= _ODD_MULTIPLIER
    bits >>= _HALF
    return (bits @ _weights(values.shape[1:], start)).astype(CHECKSUM)


def _weights(shape: tuple[int, ...], start: int) -> Array:
    """Return an odd number for each entry of one run, which depends on its place and not on the lengths of the axes."""
    weights = np.ones((), np.uint64)
    for axis, length in enumerate(shape):
        places = np.arange(length, dtype=np.uint64) + np.uint64(start if axis == 0 else 0)
        weights = np.add.outer(weights, places * np.uint64(2 * _STRIDE**axis % 2**32))
    return weights.ravel()


def mark_of(attributes: Mapping[str, Any]) -> np.uint32:
    """This number tells a store's experiment from others, so that no file of another store passes for its own."""
    names = ("experiment", "input_digests", "edition", "compiled_difference")
    return CHECKSUM(zlib.crc32(json.dumps([attributes.get(name) for name in names]).encode()))


def digest_of(values: Array) -> str:
    """Return the checksum of a whole array, which also changes with the order of its entries."""
    values = np.asarray(values)
    if values.dtype.kind in "OTU":
        return digest(json.dumps(values.tolist()))[:16]
    return digest(np.where(is_blank(values), np.nan, values).astype("<f8").tobytes())[:16]
