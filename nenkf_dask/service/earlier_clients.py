"""Serve the clients of nenkf-dask 0.1, which send a pickled function and pickled arguments.

That function is bytecode, which would crash a service on another Python. Such a client is therefore turned away first.
"""

import io
import pickle
import sys
from collections.abc import Awaitable, Callable
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

from distributed.comm import Comm
from distributed.core import error_message

from nenkf_dask import __version__
from nenkf_dask.errors import InputError
from nenkf_dask.service.protocol import record_classes

_VERSION = "0.1.0"
_EDITION = 2  # That release has read the experiment's files by the rules of this edition.


def refusing_other_pythons(run_function: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """Guard the scheduler's handler that runs a client's function. Dask's handshake has told the client's Python."""

    async def guarded(comm: Comm, **message: Any) -> Any:
        ours = sys.version_info[:2]
        theirs = tuple(comm.remote_info["python"][:2])
        if theirs == ours:
            return await run_function(comm, **message)
        refusal = InputError(
            f"The service has Python {ours[0]}.{ours[1]}, and cannot run a function from Python "
            f"{theirs[0]}.{theirs[1]}. Use the same Python, or nenkf-dask {__version__}, which works from any."
        )
        return error_message(refusal)

    return guarded


def arguments_of(version: str, payload: bytes) -> tuple[Any, ...]:
    """Return the arguments of such a client's request, in today's classes."""
    if version != _VERSION:
        raise InputError(f"The service has nenkf-dask {__version__}, and this is {version}. Install that version.")
    return _updated(_Unpickler(io.BytesIO(payload)).load())


class _EarlierRecord(SimpleNamespace):
    """The fields of an object whose class has since moved or changed. Each subclass has the name of that class."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "nenkf_dask":
            return type(name, (_EarlierRecord,), {})
        return super().find_class(module, name)


def _updated(value: Any) -> Any:
    """Put today's records in place of the earlier ones. Their fields are those that a store of that release keeps."""
    if isinstance(value, tuple):
        return tuple(map(_updated, value))
    if isinstance(value, dict):
        return {key: _updated(each) for key, each in value.items()}
    if not isinstance(value, _EarlierRecord):
        return value
    kind = record_classes()[type(value).__name__]
    kept = {field.name: _updated(vars(value)[field.name]) for field in fields(kind) if field.name in vars(value)}
    if kind.__name__ != "Inputs":
        return kind(**kept)
    if "code" not in kept:
        raise InputError(f"This client is too old to submit to a service of nenkf-dask {__version__}. Upgrade it.")
    return kind(**kept | {"edition": _EDITION, "outputs": {}})
