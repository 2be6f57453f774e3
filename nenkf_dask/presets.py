"""The experiment files of ``sweeps/``, which ship inside the wheel."""

import os
import re
from pathlib import Path

from nenkf_dask.errors import InputError, suggest

_PACKAGE = Path(__file__).parent
# The folder lies inside an installed package, and beside the package in a checkout.
FOLDER = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"

# The file name in a quoted value such as "nile.csv" or "level.py:step", or a source that is to be compiled.
_NAMED_FILE = re.compile(r'(?<=")[\w-]+\.(?:py|csv)(?=[:"])|\w+\.f90')
_PACKING_PAYS = "# With --pack auto it runs over twice as fast."
_COMPILING = re.compile(r"^# +(gfortran .*)", re.MULTILINE)
_FOLLOWING = re.compile(r"^#   (nenkf .*)", re.MULTILINE)


def descriptions() -> dict[str, str]:
    first_lines = {}
    for file in sorted(FOLDER.glob("*.toml")):
        first_line = file.read_text("utf-8").partition("\n")[0]
        first_lines[file.stem] = first_line.lstrip("# ")
    return first_lines


def files_of(name: str) -> list[Path]:
    """Return a preset's experiment file, and then the model and data files that it names."""
    name = Path(name).name.removesuffix(".toml")
    if name not in descriptions():
        raise InputError(f"There is no preset {name!r}. {suggest(name, descriptions())}")
    file = FOLDER / f"{name}.toml"
    distinct_names = dict.fromkeys(_NAMED_FILE.findall(file.read_text("utf-8")))
    return [file, *(FOLDER / other for other in distinct_names)]


def compiling_commands(name: str) -> list[str]:
    """Say what has to be run in a preset's folder before the preset can be, as its comments say."""
    return _COMPILING.findall(files_of(name)[0].read_text("utf-8"))


def following_commands(name: str) -> list[str]:
    return _FOLLOWING.findall(files_of(name)[0].read_text("utf-8"))


def packing_pays(name: str) -> bool:
    return _PACKING_PAYS in files_of(name)[0].read_text("utf-8")


def copy_out(name: str, folder: Path) -> list[Path]:
    """Copy a preset's files into a folder. A file that is there with other contents is never replaced."""
    copies = {folder / file.name: file.read_bytes() for file in files_of(name)}
    for target, content in copies.items():
        is_same = target.is_file() and not target.is_symlink() and target.read_bytes() == content
        if os.path.lexists(target) and not is_same:
            raise InputError(f"{target} exists and differs from the preset's. Move it, or choose another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in copies.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from None
    return list(copies)
