"""The files of ``model.files``: programs, libraries and data, in a form that travels to the workers."""

import hashlib
import threading
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from nenkf_dask.janitor import new_scratch_folder

_unpacked: dict[str, Path] = {}  # by digest
_unpacking = threading.Lock()


@dataclass(frozen=True)
class DeclaredFiles:
    """The ``contents`` are known by their paths from the experiment file's folder."""

    contents: dict[str, bytes] = field(default_factory=dict, repr=False)

    def __bool__(self) -> bool:
        return bool(self.contents)

    @cached_property
    def digest(self) -> str:
        """The digest changes when a file's name or content does."""
        digests = {name: hashlib.sha256(content).hexdigest() for name, content in sorted(self.contents.items())}
        return hashlib.sha256(repr(digests).encode()).hexdigest()

    def write_into(self, folder: Path) -> None:
        """Any of the files may be a program, so all can be run."""
        for name, content in self.contents.items():
            file = folder / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
            file.chmod(0o700)

    def unpacked(self) -> Path:
        """Return a folder with copies of the files, which is made once in each process."""
        with _unpacking:
            if self.digest not in _unpacked:
                folder = new_scratch_folder()
                self.write_into(folder)
                _unpacked[self.digest] = folder
            return _unpacked[self.digest]
