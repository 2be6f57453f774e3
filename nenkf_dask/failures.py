"""The text of a failure. Its first line is the short reason, and any further lines are its log.

So a log travels wherever its reason does: in a filter's state, through a checkpoint, and behind the words that a caller
puts before it. The store's writer takes the two apart.
"""

import io
import traceback
from pathlib import Path
from typing import BinaryIO

LOG_BYTES = 100_000  # of one run's log
_GAP_BYTES = 100  # are left free for the line that says how much is left out
_PACKAGE = Path(__file__).parent


def with_log(reason: str, log: str) -> str:
    return f"{reason}\n{log}" if log else reason


def reason_of(failure: str) -> str:
    return failure.partition("\n")[0]


def log_of(failure: str) -> str:
    return failure.partition("\n")[2]


class LoggedError(Exception):
    """An error that is made from the text of a failure, and that prints as the short reason."""

    @property
    def failure(self) -> str:
        return self.args[0]

    def __str__(self) -> str:
        return reason_of(self.failure)


def read_log(file: BinaryIO) -> str:
    """Return a file's text, or its head and its tail if it has more than ``LOG_BYTES``."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if size <= LOG_BYTES:
        data = file.read(size)
    else:
        half = (LOG_BYTES - _GAP_BYTES) // 2
        data = file.read(half)
        data += f"\n[{size - 2 * half:,} bytes are left out here.]\n".encode()
        file.seek(size - half)
        data += file.read(half)
    # The usual sign for a byte that is not UTF-8 would take three bytes.
    return data.decode(errors="replace").replace("\N{REPLACEMENT CHARACTER}", "?")


def traceback_of(error: BaseException) -> str:
    """Return the log of a Python function that has raised ``error``.

    Our own calls that led to the function are left out, since they depend on the packing and on the fast paths.
    """
    calls = error.__traceback__
    while calls and calls.tb_next and Path(calls.tb_frame.f_code.co_filename).is_relative_to(_PACKAGE):
        calls = calls.tb_next
    text = "".join(traceback.format_exception(type(error), error, calls))
    return read_log(io.BytesIO(text.encode(errors="replace")))
