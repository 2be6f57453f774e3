"""Choosing the reader for a source. A file's content decides, since names mislead."""

import gzip
import os
import zlib
from enum import Enum, auto
from pathlib import Path

import pandas as pd

from nenkf_dask.readers.cells import Cells
from nenkf_dask.readers.delimited import delimited_layout
from nenkf_dask.readers.frames import frame_cells
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.tabular import tabular_cells
from nenkf_dask.readers.text import GZIP_SIGNATURE
from nenkf_dask.readers.workbooks import workbook_layout


class FileKind(Enum):
    TEXT = auto()
    WORKBOOK = auto()
    ARRAYS = auto()


_KINDS_BY_SIGNATURE = {
    b"CDF\x01": FileKind.ARRAYS,
    b"CDF\x02": FileKind.ARRAYS,
    b"CDF\x05": FileKind.ARRAYS,
    b"\x89HDF": FileKind.ARRAYS,
    b"PK\x03\x04": FileKind.WORKBOOK,
    b"\xd0\xcf\x11\xe0": FileKind.WORKBOOK,
}


def read_cells(source: object, options: ReadOptions) -> Cells:
    if isinstance(source, pd.DataFrame):
        return frame_cells(source, options)
    if isinstance(source, str | os.PathLike):
        source = Path(source)
        kind = file_kind(source)
        if kind is FileKind.TEXT:
            return tabular_cells(delimited_layout(source, options), str(source), options)
        if kind is FileKind.WORKBOOK:
            return tabular_cells(workbook_layout(source, options), str(source), options)
    # xarray is slow to import, and tables do not need it.
    from nenkf_dask.readers.arrays import array_cells

    return array_cells(source, options)


def file_kind(path: Path) -> FileKind:
    """Say what a path holds. One that cannot be read counts as text, whose reader reports the cause."""
    try:
        if path.is_dir():
            is_zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
            return FileKind.ARRAYS if is_zarr else FileKind.TEXT
        with path.open("rb") as file:
            signature = file.read(4)
        if signature.startswith(GZIP_SIGNATURE):
            with gzip.open(path) as unpacked:
                signature = unpacked.read(4)
    except (OSError, EOFError, zlib.error):
        return FileKind.TEXT
    return _KINDS_BY_SIGNATURE.get(signature, FileKind.TEXT)
