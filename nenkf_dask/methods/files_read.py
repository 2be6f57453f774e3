"""Notice the data files and libraries that a user's code opens. A change to one that is not declared goes unseen."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from nenkf_dask.methods.introspection import is_users_file

_SYSTEM_FOLDERS = ("/dev/", "/etc/", "/lib", "/proc/", "/sys/", "/usr/")

_opened: list[set[str]] = []  # the sets that are being filled; an audit hook can be added, but never removed


@cache
def _add_audit_hook() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if not _opened or event not in ("open", "ctypes.dlopen") or not isinstance(arguments[0], str | os.PathLike):
            return
        file = os.path.abspath(arguments[0])
        is_written = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        is_data = not file.endswith((".py", ".pyc")) and not file.startswith(_SYSTEM_FOLDERS) and "/." not in file
        if is_data and not is_written and is_users_file(file) and os.path.isfile(file):
            _opened[-1].add(os.path.basename(file))

    sys.addaudithook(note)


@contextmanager
def noting_files_read() -> Iterator[set[str]]:
    """Collect the names of the user's data files and libraries that Python opens within the ``with`` block."""
    _add_audit_hook()
    _opened.append(set())
    try:
        yield _opened[-1]
    finally:
        _opened.pop()
