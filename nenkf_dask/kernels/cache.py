"""Where compiled kernels are kept between runs."""

import hashlib
import os
import platform
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


@cache
def cache_folder() -> Path:
    """A writable folder for this machine and this exact source.

    numba notices an edit only in the file that defines a function, not in the files that it calls, so the folder is
    named after all the compiled source. It is named after the host too, since numba's cache races on NFS.
    """
    digest = hashlib.sha256(f"{sys.version} {version('numba')} {_PACKAGE}".encode())
    for part in ("kernels", "models", "filters"):
        for source in sorted((_PACKAGE / part).glob("*.py")):
            digest.update(source.read_bytes())
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "nenkf-dask"
    user = os.getuid() if hasattr(os, "getuid") else 0
    scratch = Path(tempfile.gettempdir()) / f"nenkf-dask-{user}"
    for root in (Path(os.environ.get("NENKF_CACHE_DIR") or home), scratch):
        folder = root / f"{platform.node()}-{digest.hexdigest()[:16]}"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that will be run, so a folder that someone else made in /tmp is not used.
            if root == scratch and root.lstat().st_uid != user:
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(tempfile.mkdtemp(prefix="nenkf-dask-"))
