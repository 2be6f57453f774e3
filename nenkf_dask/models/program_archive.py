"""A filter's folders as the bytes of a tar file, with their links, modes and times, for checkpoints and moves.

The archive's root holds a folder for the ensemble, or one for each member.
"""

import io
import os
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.models import program_protocol as protocol
from nenkf_dask.models.program_protocol import ProgramError

_DECLARED = "nenkf.declared"  # This header of an entry names the declared file that has its content.
_END = b"end"  # An array of bytes would drop the zeros that an archive otherwise ends in.
_ZIP = b"PK"  # The checkpoints of store format 2 hold zip files, which begin so.


def pack(root: Path, declared: DeclaredFiles, folders: str = "*") -> bytes:
    """Pack ``folders`` of ``root``, but for the files of one call and the contents of unchanged declared files."""

    def prepare(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
        path = root / entry.name
        name = entry.name.partition("/")[2]
        if name in protocol.FILES or entry.ischr() or entry.isblk():
            return None
        content = declared.contents.get(name)
        if entry.isfile() and content and entry.size == len(content) and path.read_bytes() == content:
            entry.pax_headers = {_DECLARED: name}
            entry.size = 0
        if entry.issym() and Path(entry.linkname).is_relative_to(root):  # The folder will be unpacked elsewhere.
            entry.linkname = os.path.relpath(entry.linkname, path.parent)
        return entry

    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as packed:
        for folder in sorted(root.glob(folders)):
            packed.add(folder, folder.name, filter=prepare)
    return buffer.getvalue() + _END


def unpack(archive: bytes, root: Path, declared: DeclaredFiles) -> None:
    """Add an archive to ``root``, or raise a ProgramError. Nothing outside it is written, whatever the archive."""

    class Unpacker(tarfile.TarFile):
        def makefile(self, tarinfo: tarfile.TarInfo, targetpath: str) -> None:  # type: ignore[override]
            if _DECLARED in tarinfo.pax_headers:
                Path(targetpath).write_bytes(declared.contents[tarinfo.pax_headers[_DECLARED]])
            else:
                super().makefile(tarinfo, targetpath)

    try:
        if archive.startswith(_ZIP):
            _unzip(archive, root, declared)
            return
        with Unpacker(fileobj=io.BytesIO(archive)) as packed:
            # Python's own filters refuse links that point outside, which are the usual ones here.
            packed.extraction_filter = lambda entry, path: entry
            packed.extractall(root, _safe_entries(packed, root))
    except (tarfile.TarError, zipfile.BadZipFile, KeyError, OSError) as error:
        raise ProgramError(f"The program's folder cannot be restored from its checkpoint: {error}.") from None


def _safe_entries(packed: tarfile.TarFile, root: Path) -> Iterator[tarfile.TarInfo]:
    """Yield each entry that is new and in a folder that the archive has made, so none is written through a link."""
    entries = packed.getmembers()
    for entry in entries:
        if not (entry.isfile() or entry.isdir() or entry.issym() or entry.islnk() or entry.isfifo()):
            raise tarfile.TarError(f"{entry.name} is neither a file, a folder nor a link")
        entry.mode &= 0o777
        entry.uid = entry.gid = -1  # This leaves the owner as it is.
        entry.uname = entry.gname = ""
    folders = {root}
    files = set()
    for entry in entries:
        path = root / entry.name
        is_new = path.parent in folders and not os.path.lexists(path)
        if not is_new or (entry.islnk() and root / entry.linkname not in files):
            raise tarfile.TarError(f"{entry.name} would be written outside it, or twice")
        if entry.isdir():
            folders.add(path)
        elif entry.isfile():
            files.add(path)
        yield entry


def _unzip(archive: bytes, root: Path, declared: DeclaredFiles) -> None:
    """A zip file has no links, and leaves out the declared files that the program has not changed."""
    with zipfile.ZipFile(io.BytesIO(archive)) as packed:
        for entry in packed.infolist():
            Path(packed.extract(entry, root)).chmod((entry.external_attr >> 16) & 0o700)
    for folder in filter(Path.is_dir, root.iterdir()):
        lacking = {name: content for name, content in declared.contents.items() if not (folder / name).exists()}
        DeclaredFiles(lacking).write_into(folder)
