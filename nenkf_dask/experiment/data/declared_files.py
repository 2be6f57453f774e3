"""The files that travel with a model: those of ``model.files``, and those that a program's command names."""

from pathlib import Path

from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.defaults import declared_names
from nenkf_dask.experiment.document.faults import fault_in, invalid
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.locations import local_path
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.models import program


def read_declared_files(written: Document, folder: Path) -> DeclaredFiles:
    contents: dict[str, Path] = {}
    for table in ("model", "truth.model"):
        names = declared_names(lookup(written, table) or {})
        if program.NAME in values_of(written, f"{table}.name") or lookup(written, "model.name") == program.NAME:
            commands = [command for command in values_of(written, f"{table}.command") if isinstance(command, list)]
            words = [word for command in commands for word in command if isinstance(word, str)]
            names += [word for word in words if _lies_in(folder, word)]
        for name in names:
            for relative, file in _files_at(name, folder, f"{table}.files").items():
                if contents.setdefault(relative, file) != file:
                    raise invalid(f"{table}.files", f"has two files that would both be {relative!r}. Rename one.")
    size = sum(file.stat().st_size for file in contents.values())
    if size > limits.DECLARED_BYTES:
        raise invalid(
            "model.files",
            f"hold {limits.in_bytes(size)}, over the limit of {limits.in_bytes(limits.DECLARED_BYTES)}. "
            "Put large files on a disk that the workers share, and name them by a parameter.",
        )
    try:
        return DeclaredFiles({name: file.read_bytes() for name, file in contents.items()})
    except OSError as error:
        raise fault_in("model.files", f"{error.filename} cannot be read: {error.strerror}.") from None


def _lies_in(folder: Path, word: str) -> bool:
    try:
        return not Path(word).is_absolute() and ".." not in Path(word).parts and (folder / word).is_file()
    except OSError:  # It is too long for a file's name.
        return False


def _files_at(name: str, folder: Path, path: str) -> dict[str, Path]:
    """Return a file, or all those of a folder, by where each is put. One from outside goes directly in ``folder``."""
    found = local_path(name, folder)
    if not found.exists():
        raise fault_in(
            path,
            f"there is no file {found}. Paths are relative to the experiment file. If it has to be compiled, "
            "do that first.",
        )
    is_inside = found.is_relative_to(folder) and ".." not in found.relative_to(folder).parts
    place = found.relative_to(folder) if is_inside else Path(found.resolve().name)
    if not found.is_dir():
        return {place.as_posix(): found.resolve()}
    files = [file for file in sorted(found.rglob("*")) if file.is_file() and "__pycache__" not in file.parts]
    return {(place / file.relative_to(found)).as_posix(): file.resolve() for file in files}
