"""A store as a tar file, in which it travels. The store may be being written meanwhile.

A writer never changes a file of results: it puts a new one in its place. So a folder of hard links to a store's files
is a copy that stays as it is. The links are renewed until they are all of one moment.
"""

import os
import shutil
import stat
import tarfile
from contextlib import AbstractContextManager, suppress
from pathlib import Path, PurePosixPath
from typing import IO

from nenkf_dask import janitor
from nenkf_dask.errors import InputError, RunError
from nenkf_dask.store.files import draft_beside, files_of, whole_folder
from nenkf_dask.store.locked_store import LockedStore
from nenkf_dask.store.metadata import is_store

_MOST_PASSES = 20


def pack(store: Path, file: IO[bytes], pause: AbstractContextManager[object]) -> None:
    """Write a store as a tar file, under its own name. ``pause`` holds its writer back while the links are made."""
    copy = draft_beside(store)
    with janitor.afterwards(janitor.remove_folder, str(copy)):
        with pause:
            _link_one_moment(store, copy)
        with tarfile.open(fileobj=file, mode="w") as archive:
            for name, facts in sorted(files_of(copy).items()):
                if not stat.S_ISREG(facts.st_mode):
                    raise InputError(f"{store.name} has a link at {name}, which may lead out of it. Remove the link.")
                member = tarfile.TarInfo(f"{store.name}/{name}")
                member.size = facts.st_size
                member.mtime = int(facts.st_mtime)
                with (copy / name).open("rb") as content:
                    archive.addfile(member, content)


def _link_one_moment(store: Path, copy: Path) -> None:
    linked: dict[str, tuple[int, int]] = {}
    for _ in range(_MOST_PASSES):
        current = {name: (facts.st_ino, facts.st_mtime_ns) for name, facts in files_of(store).items()}
        if current == linked:
            return
        for name, _ in linked.items() - current.items():
            (copy / name).unlink(missing_ok=True)
        for name, _ in current.items() - linked.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # The next pass sees that the file has gone.
                _link(store / name, copy / name)
        linked = current
    raise RunError(f"Another run changes {store.name} faster than it can be copied. Fetch it when that run has ended.")


def _link(source: Path, target: Path) -> None:
    try:
        os.link(source, target, follow_symlinks=False)
    except (OSError, NotImplementedError):  # Some disks have no hard links.
        shutil.copy2(source, target, follow_symlinks=False)


def unpack(file: IO[bytes], out: Path, replacing: LockedStore | None = None) -> None:
    """Make ``out`` the store that :func:`pack` wrote. It appears whole or not at all."""
    with whole_folder(out) as draft, tarfile.open(fileobj=file) as archive:
        for member in archive:
            parts = PurePosixPath(member.name).parts[1:]
            target = draft.joinpath(*parts).resolve()
            if not (member.isfile() and draft in target.parents):
                raise RunError(f"The service sent {member.name!r}, which is no file of a store. Nothing was written.")
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("wb") as copy:
                shutil.copyfileobj(archive.extractfile(member), copy)  # type: ignore[arg-type]
        if not is_store(draft):
            raise RunError("What the service sent is not a store. Nothing was written.")
        if replacing:
            replacing.discard()
