"""A program as the model. It is called once for each interval between analyses, in a folder that is its own."""

import errno
import os
import platform
import shutil
import signal
import subprocess
import tempfile
import time
import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask import children, janitor, lending
from nenkf_dask.arrays import Array
from nenkf_dask.environment import programs_environment, thread_variables
from nenkf_dask.failures import read_log, with_log
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.methods.introspection import digest
from nenkf_dask.models import program_archive
from nenkf_dask.models import program_protocol as protocol
from nenkf_dask.models.program_protocol import ProgramError, ProgramTimeoutError

NAME = "command"  # as model.name has it

_KEPT_FOLDERS = 3  # of failed calls, for each attempt on each machine
_HEAD_CHARACTERS = 200  # of the log, in the reason for a failure
_TAIL_CHARACTERS = 400
_SEEDS = 2**31 - 1  # A seed fits Fortran's default integer.


@dataclass(frozen=True)
class Program:
    """The keys of ``[model]`` describe a program."""

    command: tuple[str, ...]
    files: DeclaredFiles
    timeout: float
    per_member: bool
    coupled_members: bool
    attempt: str = field(compare=False)  # a random name for one attempt at an experiment, which all its workers share
    flat_matrices: bool  # Edition 2 writes a matrix into step.nml as one list, with its last index fastest.
    has_noise: bool = True  # Without it, no call has a forcing.in.
    cores: int | None = None  # of one call, as resources.cores has it

    @property
    def identity(self) -> str:
        return repr((self.command, self.files.digest, self.per_member))


class ProgramFolder:
    """The folder of one filter. With ``per_member`` it holds one for each member. It lasts as long as this object.

    ``archive`` is what :meth:`archive` returned on an earlier worker, or empty.
    """

    def __init__(self, program: Program, archive: bytes = b"") -> None:
        self._program = program
        self._root = janitor.new_scratch_folder()
        weakref.finalize(self, _remove_own_folder, self._root, os.getpid())
        if archive:
            program_archive.unpack(archive, self._root, program.files)

    def advance(self, x: Array, forcing: Array | None, keys: dict[str, Any]) -> Array:
        """Return the states (members, size) after ``keys["steps"]`` steps, or raise a ProgramError.

        ``keys`` are those of step.json, but for the first two. ``forcing`` is (steps, members, size).
        """
        if not self._program.per_member:
            return _call(self._program, self._root / "ensemble", _Request.of_rows(x, forcing, keys, slice(0, len(x))))
        requests = [_Request.of_rows(x, forcing, keys, slice(member, member + 1)) for member in range(len(x))]
        members = _MemberCalls(self._program, self._root, requests)
        lending.run_members(members, len(x), may_lend=not self._program.coupled_members)
        return np.concatenate(members.new)

    def copy_members(self, ancestors: list[int]) -> None:
        """Replace each member's folder by a copy of its ancestor's, as that was before this call."""
        folders = [_member_folder(self._root, member) for member in range(len(ancestors))]
        if not folders[0].exists():  # The program has not run yet.
            return
        moved = {member: ancestor for member, ancestor in enumerate(ancestors) if member != ancestor}
        for member, ancestor in moved.items():
            shutil.copytree(folders[ancestor], folders[member].with_suffix(".new"), symlinks=True)
        for member in moved:
            janitor.remove_folder(folders[member])
            folders[member].with_suffix(".new").rename(folders[member])

    def holds_its_own_path(self) -> bool:
        """Tell whether a file that would move with the folder says where the folder is now."""
        return os.fsencode(self._root) in self.archive()

    def archive(self) -> bytes:
        """Pack all that the program has left in its folders."""
        return program_archive.pack(self._root, self._program.files)


@dataclass(frozen=True)
class _Request:
    """What one call of the program is given."""

    keys: dict[str, Any]  # of step.json
    x: Array  # (rows, size)
    forcing: Array | None  # (steps, rows, size)

    @classmethod
    def of_rows(cls, x: Array, forcing: Array | None, keys: dict[str, Any], rows: slice) -> "_Request":
        own_keys = {"members": len(x[rows]), "size": x.shape[1], **keys}
        own_keys["seed"] = 1 + (keys["seed"] + rows.start) % _SEEDS
        return cls(own_keys, x[rows], None if forcing is None else forcing[:, rows])


def _member_folder(root: Path, member: int) -> Path:
    return root / f"member-{member}"


def _call(program: Program, folder: Path, request: _Request) -> Array:
    """Call the program in a folder, which is made if it is new. Return the new states (rows, size)."""
    if not folder.exists():
        folder.mkdir()
        program.files.write_into(folder)
    try:
        protocol.write_request(folder, request.keys, request.x, request.forcing, program.flat_matrices)
        _run(program, folder)
        return protocol.read_answer(folder, request.x.shape)
    except ProgramError as error:
        raise type(error)(_failure(error, folder, program.attempt, request)) from None


class _MemberCalls:
    """The :class:`lending.Members` of a forecast by a program. A member's folder travels with it, as an archive."""

    def __init__(self, program: Program, root: Path, requests: list[_Request]) -> None:
        self.elsewhere = partial(_call_elsewhere, program)
        self.new = [request.x for request in requests]
        self._program = program
        self._folders = [_member_folder(root, member) for member in range(len(requests))]
        self._requests = requests

    def run(self, member: int) -> None:
        self.new[member] = _call(self._program, self._folders[member], self._requests[member])

    def packed(self, member: int) -> tuple[str, _Request, bytes]:
        folder = self._folders[member]
        archive = program_archive.pack(folder.parent, self._program.files, folder.name)
        return folder.name, self._requests[member], archive

    def unpack(self, member: int, result: tuple[Array, bytes]) -> None:
        self.new[member], archive = result
        folder = self._folders[member]
        janitor.remove_folder(folder)
        program_archive.unpack(archive, folder.parent, self._program.files)


def _call_elsewhere(program: Program, member: tuple[str, _Request, bytes]) -> tuple[Array, bytes]:
    """Call the program for a member that another worker has lent. Return its new state and its folder's archive."""
    name, request, archive = member
    root = janitor.new_scratch_folder()
    try:
        program_archive.unpack(archive, root, program.files)
        return _call(program, root / name, request), program_archive.pack(root, program.files)
    finally:
        janitor.remove_folder(root)


def _remove_own_folder(folder: Path, owner: int) -> None:
    """A process that a user's filter or operator has forked leaves the folder to its parent."""
    if os.getpid() == owner:
        janitor.remove_folder(folder)


def _run(program: Program, folder: Path) -> None:
    """Call the program once, and raise a ProgramError unless it ends in time with exit status 0.

    However the call ends, all the processes that it has started end with it.
    """
    with (folder / protocol.LOG).open("wb") as log:
        process = _start(program, folder, log)
    with process, janitor.afterwards(janitor.end_session, process.pid):
        code = _wait(process, program.timeout)
    if code < 0:
        raise ProgramError(f"The program was ended by signal {-code} ({signal.strsignal(-code)}).")
    if code > 0:
        raise ProgramError(f"The program ended with exit status {code}.")


def _start(program: Program, folder: Path, log: Any) -> "subprocess.Popen[bytes]":
    """Start the program in a session of its own, so that whatever it starts can be ended with it."""
    # Windows would look for ./model.exe in our own working folder.
    executable = folder / program.command[0] if "/" in program.command[0] else None
    environment = programs_environment() | thread_variables(program.cores)
    options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": subprocess.STDOUT, "env": environment}
    deadline = time.monotonic() + 2
    while True:
        try:
            return subprocess.Popen(
                program.command, executable=executable, cwd=folder, start_new_session=True, **options
            )
        except OSError as error:
            # A file that was just copied is "busy" for a moment, if another thread started a process meanwhile.
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise ProgramError(f"{program.command[0]} cannot be started: {_cause(error, executable)}.") from None
            time.sleep(0.01)


def _cause(error: OSError, executable: Path | None) -> str:
    """The system says that a script does not exist when it means the interpreter that its first line names."""
    with suppress(OSError):
        if error.errno == errno.ENOENT and executable:
            first_line = executable.read_bytes().partition(b"\n")[0]
            if first_line.startswith(b"#!") and first_line.endswith(b"\r"):
                return "it has Windows line ends. Save it with Unix ones, as dos2unix does"
            if first_line.startswith(b"#!"):
                return f"its first line names {first_line[2:].decode(errors='replace').strip()}, which does not exist"
    return str(error.strerror)


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> int:
    """Return the exit status. ``Popen.wait`` looks ever more seldom, which would double a quick program's time."""
    started = time.monotonic()
    while process.poll() is None:
        waited = time.monotonic() - started
        if waited > seconds:
            raise ProgramTimeoutError(
                f"The program timed out after {seconds:g} s, and was ended. If it needs longer, raise model.timeout."
            )
        children.stop_if_cancelled()
        time.sleep(min(0.05, 1e-4 + waited / 20))
    return process.returncode


def _failure(error: ProgramError, folder: Path, attempt: str, request: _Request) -> str:
    """Return the text of a failed call, with its log. Its folder is moved or removed."""
    log = ""
    with suppress(OSError), (folder / protocol.LOG).open("rb") as file:  # The program may have removed it.
        log = read_log(file)
    forcing = b"" if request.forcing is None else request.forcing.tobytes()
    call = digest(repr(request.keys), request.x.tobytes(), forcing)
    return with_log(f"{error} {_excerpt(log)} {_keep(folder, attempt, call)}", log)


def _excerpt(log: str) -> str:
    """Quote both ends of a log, since nothing tells which of its lines names the error."""
    # A traceback that gfortran adds is long, and has nothing but addresses.
    lines = [line for line in log.splitlines() if not line.lstrip().startswith(("#", "at "))]
    text = " ".join(" ".join(lines).split())
    if not text:
        return "Its log is empty."
    if len(text) <= _HEAD_CHARACTERS + _TAIL_CHARACTERS:
        return f'Its log ends: "{text}".'
    return f'Its log begins: "{text[:_HEAD_CHARACTERS]}". Its log ends: "{text[-_TAIL_CHARACTERS:]}".'


def failed_folders(attempt: str) -> Path:
    """This folder keeps those of an attempt's first failed calls. It is made when it is first needed."""
    return Path(tempfile.gettempdir(), f"nenkf-failed-{attempt}")


def _keep(folder: Path, attempt: str, call: str) -> str:
    """Move a failed call's folder to where it outlasts this process, unless enough are there. Say what was done.

    ``call`` is a digest of the request. A call that fails again, on another worker, takes the place that it had.
    """
    root = failed_folders(attempt)
    try:
        root.mkdir(mode=0o700, exist_ok=True)
        if root.lstat().st_uid != folder.stat().st_uid:
            return f"Its folder could not be kept: {root} is another user's."
        for number in range(1, _KEPT_FOLDERS + 1):
            place = root / str(number)
            with suppress(FileExistsError):
                place.mkdir()  # Only one of the workers can succeed in this.
                (place / f".{call}").touch()
            if (place / f".{call}").exists():
                janitor.remove_folder(place / folder.name)
                return f"Its folder is kept as {shutil.move(folder, place)} on {platform.node()}."
    except OSError as error:
        return f"Its folder could not be kept: {error.strerror}."
    finally:
        janitor.remove_folder(folder)
    return f"Only the folders of the first {_KEPT_FOLDERS} failures are kept, in {root} on {platform.node()}."
