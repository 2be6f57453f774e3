"""The experiment files of ``sweeps/``, which ship inside the wheel."""

import re
from pathlib import Path

from nenkf_dask.errors import InputError, suggest

_PACKAGE = Path(__file__).parent
FOLDER = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"


def descriptions() -> dict[str, str]:
    """Each preset's name, with its file's first line."""
    return {
        file.stem: file.read_text("utf-8").partition("\n")[0].lstrip("# ") for file in sorted(FOLDER.glob("*.toml"))
    }


def files_of(name: str) -> list[Path]:
    """A preset's experiment file, and then the model and data files that it names."""
    name = Path(name).name.removesuffix(".toml")
    if name not in descriptions():
        raise InputError(f"There is no preset {name!r}. {suggest(name, descriptions())}")
    file = FOLDER / f"{name}.toml"
    named = dict.fromkeys(re.findall(r'"([\w-]+\.(?:py|csv))[:"]', file.read_text("utf-8")))
    return [file, *(FOLDER / other for other in named)]


def copy_out(name: str, folder: Path) -> list[Path]:
    """Copy a preset's files into a folder. A file that is there with other contents is never replaced."""
    copies = {folder / file.name: file.read_bytes() for file in files_of(name)}
    for target, content in copies.items():
        if target.is_symlink() or (target.exists() and not (target.is_file() and target.read_bytes() == content)):
            raise InputError(f"{target} exists and differs from the preset's. Move it, or choose another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in copies.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from None
    return list(copies)
