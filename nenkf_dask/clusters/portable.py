"""Pickle our own objects for a process that may have another Python. It gets an error where it could get a crash."""

import io
import marshal
import sys
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from nenkf_dask.errors import InputError


def dumps(value: Any) -> bytes:
    file = io.BytesIO()
    _PortablePickler(file).dump(value)
    return file.getvalue()


class _PortablePickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, Path):  # The module of its class differs between Pythons.
            return _path, (str(item),)
        if isinstance(item, CodeType):
            return _code, (tuple(sys.version_info[:2]), item.co_qualname, marshal.dumps(item))
        return super().reducer_override(item)


def _path(text: str) -> Path:
    return Path(text)


def _code(python: tuple[int, int], name: str, marshalled: bytes) -> CodeType:
    if python != sys.version_info[:2]:
        raise InputError(
            f"{name} is bytecode of Python {python[0]}.{python[1]}, and cannot be tried on Python "
            f"{sys.version_info.major}.{sys.version_info.minor}. Submit from the Python that the service has."
        )
    return marshal.loads(marshalled)
