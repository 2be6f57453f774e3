"""The files through which a program serves as the model. ``docs/how-to/programs.md`` describes them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.failures import LoggedError

LOG = "program.log"
FILES = ("step.json", "step.nml", "state.in", "forcing.in", "state.out", LOG)
KEYS = ("members", "size", "t", "dt", "steps", "seed")  # of step.json, beside the parameters and the inputs

_NUMBER = np.dtype("<f8")


class ProgramError(LoggedError):
    """A call of the program did not succeed. The text says why."""


class ProgramTimeoutError(ProgramError):
    """A call of the program took longer than ``model.timeout``."""


def write_request(folder: Path, keys: dict[str, Any], x: Array, forcing: Array | None, flat_matrices: bool) -> None:
    """Write the files of a call. ``x`` is (members, size), and ``forcing`` (steps, members, size)."""
    (folder / "state.out").unlink(missing_ok=True)  # The last call has left it.
    plain = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in keys.items()}
    (folder / "step.json").write_text(json.dumps(plain, indent=2), "utf-8")
    assignments = plain if flat_matrices else _row_by_row(plain)
    lines = [f"  {name} = {_in_fortran(value)}" for name, value in assignments.items()]
    (folder / "step.nml").write_text("\n".join(["&step", *lines, "/", ""]), "utf-8")
    (folder / "state.in").write_bytes(x.astype(_NUMBER).tobytes())
    if forcing is not None:
        (folder / "forcing.in").write_bytes(forcing.astype(_NUMBER).tobytes())


def _row_by_row(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the keys, with an array of several dimensions as its rows: ``A(1,1:3)``, ``A(2,1:3)`` and so on.

    Fortran would fill an array from a plain list with its first index fastest, and by the size that it was declared
    with. With subscripts, ``A(i, j)`` is row i and column j also in an array that is larger than needed.
    """
    assignments = {}
    for name, value in keys.items():
        if np.ndim(value) < 2:
            assignments[name] = value
            continue
        array = np.array(value)
        for row in np.ndindex(array.shape[:-1]):
            subscripts = ",".join(str(index + 1) for index in row)
            assignments[f"{name}({subscripts},1:{array.shape[-1]})"] = array[row].tolist()
    return assignments


def _in_fortran(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_in_fortran, value))
    if isinstance(value, bool):
        return ".true." if value else ".false."
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value)


def read_answer(folder: Path, shape: tuple[int, ...]) -> Array:
    """Read the new states (members, size), or raise a ProgramError."""
    file = folder / "state.out"
    if not file.is_file():
        raise ProgramError("The program ended with exit status 0, but wrote no new state.out.")
    content = file.read_bytes()
    expected = shape[0] * shape[1] * _NUMBER.itemsize
    if len(content) != expected:
        message = (
            f"state.out has {len(content):,} bytes, but {shape[0]} x {shape[1]} float64 numbers take {expected:,}."
        )
        if len(content) == expected + 8:
            message += " Fortran adds the other 8 unless the file is opened with access='stream'."
        if len(content) == expected // 2:
            message += " Write them in double precision."
        raise ProgramError(message)
    x = np.frombuffer(content, _NUMBER).reshape(shape)
    if not np.isfinite(x).all():
        member, variable = np.argwhere(~np.isfinite(x))[0]
        raise ProgramError(f"state.out holds {x[member, variable]} for variable {variable} of member {member}.")
    return x
