"""Where compiled kernels are kept between runs.

Each is one file that begins with its own checksum, and that appears whole or not at all. So any number of processes and
hosts can share a folder, and a file that is missing, cut short or cannot be written costs no more than a compile.
"""

import hashlib
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = 300.0  # seconds, for another process's compile, which may have been suspended


def source_digest(package: Path) -> str:
    """Return a hash of all that a kernel may be compiled from: the ``compiled`` folder, and the files that it imports.

    numba notices an edit only in the file that defines a function, and not in those whose functions and constants it
    uses.
    """
    compiled = set((package / "compiled").rglob("*.py"))
    imported = set()
    for file in compiled:
        for module in re.findall(r"^\s*(?:from|import) nenkf_dask\.([\w.]+)", file.read_text("utf-8"), re.MULTILINE):
            imported.add(package.joinpath(*module.split(".")).with_suffix(".py"))
    digest = hashlib.sha256()
    for file in sorted(compiled | set(filter(Path.is_file, imported))):
        digest.update(file.read_bytes())
    return digest.hexdigest()


@cache
def cache_folders() -> list[Path]:
    """List the folders for this exact source: the usual one or the user's, and then a private temporary one."""
    versions = [version(library) for library in ("numba", "llvmlite", "numpy")]
    name = hashlib.sha256(repr((sys.version, versions, source_digest(_PACKAGE))).encode()).hexdigest()[:16]
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "nenkf-dask")
    chosen = Path(os.path.expanduser(os.environ.get("NENKF_CACHE_DIR") or usual))
    user = os.getuid() if hasattr(os, "getuid") else 0
    folders = [chosen / name]
    with suppress(OSError):
        scratch = Path(tempfile.gettempdir()) / f"nenkf-dask-{user}"
        scratch.mkdir(mode=0o700, exist_ok=True)
        if scratch.lstat().st_uid == user:  # The cache holds code that will be run, so another's folder is not used.
            folders.append(scratch / name)
    return folders


def read_entry(name: str) -> bytes | None:
    for folder in cache_folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES]:
                return content
    return None


def write_entry(name: str, content: bytes) -> Path | None:
    """Keep something in the first folder that takes it, and return that folder."""
    for folder in cache_folders():
        draft = folder / f"{name}.{uuid.uuid4().hex}.partial"
        try:
            _make(folder)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(folder / name)
            return folder
        except OSError:
            with suppress(OSError):
                draft.unlink()
    return None


@contextmanager
def one_at_a_time(name: str) -> Iterator[None]:
    """Let one process make an entry while the others wait for it. Where no disk has locks, each makes its own."""
    with ExitStack() as stack:
        for folder in cache_folders():
            try:
                _make(folder)
                stack.enter_context(FileLock(folder / f"{name}.lock", timeout=_LONGEST_WAIT, fallback_to_soft=False))
                break
            except TimeoutError:
                break
            except (OSError, NotImplementedError):
                continue
        yield


def _make(folder: Path) -> None:
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(exist_ok=True)
