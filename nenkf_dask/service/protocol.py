"""What a client and the service say to each other. It is plain data, so they need not have the same Python.

A request is one message on a connection to the scheduler, with the keys ``op``, ``version``, ``text`` and
``attachments``. The text is JSON, and holds the request's name and its arguments. Bytes and arrays are attachments,
and the text refers to them by their positions. The service sends back messages with one of these keys:

    news      a line for the user, or an empty one as a sign of life; more is to come
    piece     the next bytes of a file, which the client acknowledges; more is to come
    answer    the text and the attachments of the answer
    refused   why the request is bad input
    failed    why the service could not do it
"""

import datetime
import io
import json
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

from nenkf_dask.errors import InputError

HANDLER = "nenkf_request"
VERSION = 1  # It rises only if a service of the earlier version would misunderstand a request.
MOST_REQUEST_BYTES = 2**30
SIGN_OF_LIFE_SECONDS = 2.0

# An object of the JSON text that has this key stands for a value that JSON lacks.
_KIND = "$"
_TIMES = {kind.__name__: kind for kind in (datetime.datetime, datetime.date, datetime.time)}


@cache
def record_classes() -> dict[str, type]:
    """Return the only classes that a message can hold, by name. Their fields are a part of the protocol."""
    from nenkf_dask.experiment.data.input_table import InputTable
    from nenkf_dask.experiment.data.inputs import Inputs
    from nenkf_dask.experiment.data.measurements import Measurements
    from nenkf_dask.experiment.data.prediction_order import PredictionOrder
    from nenkf_dask.methods.declared_files import DeclaredFiles
    from nenkf_dask.methods.user_code import UserCode
    from nenkf_dask.readers.cells import Dimension

    kinds = (DeclaredFiles, Dimension, Inputs, InputTable, Measurements, PredictionOrder, UserCode)
    return {kind.__name__: kind for kind in kinds}


def encode(value: Any) -> dict[str, Any]:
    """Return the ``text`` and the ``attachments`` of a value."""
    attachments: list[bytes] = []
    return {"text": json.dumps(_plain(value, attachments)), "attachments": attachments}


def _plain(value: Any, attachments: list[bytes]) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_plain(each, attachments) for each in value]
    if isinstance(value, tuple):
        return {_KIND: "tuple", "value": _plain(list(value), attachments)}
    if isinstance(value, dict):
        if _KIND in value or not all(isinstance(key, str) for key in value):
            return {_KIND: "dict", "value": [_plain(list(pair), attachments) for pair in value.items()]}
        return {key: _plain(each, attachments) for key, each in value.items()}
    if isinstance(value, bytes):
        attachments.append(value)
        return {_KIND: "bytes", "value": len(attachments) - 1}
    if isinstance(value, datetime.date | datetime.time):
        kind = next(name for name, kind in _TIMES.items() if isinstance(value, kind))
        return {_KIND: kind, "value": value.isoformat()}
    if is_dataclass(value):
        named = {field.name: getattr(value, field.name) for field in fields(value)}
        return {_KIND: type(value).__name__, "value": _plain(named, attachments)}
    import numpy as np  # A client that only lists or cancels jobs never gets here.

    if isinstance(value, np.generic):
        return _plain(value.item(), attachments)
    file = io.BytesIO()
    np.save(file, value, allow_pickle=False)
    return {_KIND: "array", "value": _plain(file.getvalue(), attachments)}


def decode(text: str, attachments: list[bytes]) -> Any:
    """Return the value that :func:`encode` was given. No code of the sender's is run."""

    def restored(item: dict[str, Any]) -> Any:
        if _KIND not in item:
            return item
        kind = item[_KIND]
        value = item["value"]
        if kind == "tuple":
            return tuple(value)
        if kind == "dict":
            return dict(value)
        if kind == "bytes":
            return bytes(attachments[value])
        if kind in _TIMES:
            return _TIMES[kind].fromisoformat(value)  # type: ignore[attr-defined]
        if kind == "array":
            import numpy as np

            return np.lib.format.read_array(io.BytesIO(value), allow_pickle=False)
        return record_classes()[kind](**value)

    return json.loads(text, object_hook=restored)


def size_of(text: str, attachments: list[bytes]) -> int:
    """Return the bytes of a request, or refuse it if they are too many."""
    size = len(text) + sum(map(len, attachments))
    if size > MOST_REQUEST_BYTES:
        raise InputError(
            f"The request has {size / 2**20:,.0f} MiB, and the service takes up to {MOST_REQUEST_BYTES / 2**20:,.0f}. "
            "Leave large files out of model.files and install them on the workers, or use nenkf run on the cluster."
        )
    return size
