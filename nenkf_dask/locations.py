"""Every file or folder that a user names passes through here, so that all readers and writers mean the same by it."""

import os
import re
from pathlib import Path

from nenkf_dask.errors import InputError

# A scheme at the start, or after the "::" of an fsspec chain. One slash is enough, since pathlib folds "//" into "/".
# A scheme has two characters or more, which leaves out a Windows drive.
_URL = re.compile(r"(^|::)[A-Za-z][A-Za-z0-9+.-]+:(/|$)")


def local_path(given: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """Return the path that a user means: ``~`` is the home folder, and a relative path starts from ``folder``.

    Raises:
        InputError: It is a URL, or it starts in the home folder of a user who does not exist.
    """
    text = os.fsdecode(given)
    if _URL.search(text):
        raise InputError(
            f"{text} is a URL, and only local files are read and written. "
            "Give a path on this machine or on a mounted disk, and copy the data from or to there."
        )
    expanded = os.path.expanduser(text)
    if expanded.startswith("~") and "/" in expanded:
        home = expanded.partition("/")[0]
        raise InputError(f"{text}: there is no home folder {home}. Write ~/ for your own, or give the full path.")
    path = folder / expanded
    if str(path).startswith("~"):  # a plain name, as in ./~old, which no library may expand later
        path = path.absolute()
    # xarray drops "link/.." from a path, whereas the operating system follows the link first.
    if os.path.realpath(os.path.abspath(path)) != os.path.realpath(path):
        path = Path(os.path.realpath(path))
    return path


def store_path(given: str | os.PathLike[str]) -> Path:
    """Return the path of a store to write, or of a folder for stores. xarray must be able to open it later."""
    path = local_path(given)
    if "::" in os.path.abspath(path):
        raise InputError(
            f'{os.path.abspath(path)} has "::" in it, which xarray and Zarr take for a chain of URLs, so they could '
            "not open a store there. Choose a path without it."
        )
    return path
