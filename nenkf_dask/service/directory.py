"""Let a user's commands find their service on this machine, through a file that it leaves in their home."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError
from nenkf_dask.processes import is_alive, this_process

_TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")


def _folder() -> Path:
    """A home may be shared by many machines, so each has a folder of its own."""
    state = Path(os.path.expanduser(os.environ.get("XDG_STATE_HOME") or "~/.local/state"))
    return state / "nenkf-dask" / "services" / socket.gethostname()


@contextmanager
def listed(address: str, results: Path, options: ClusterOptions) -> Iterator[None]:
    """Have the service of this process found during the ``with`` block, if the home can be written."""
    file = _folder() / f"{os.getpid()}.json"
    tls = {name: str(path.absolute()) for name in _TLS_FILES if (path := getattr(options, name))}
    entry = {"process": this_process(), "address": address, "results": str(results.absolute()), "tls": tls}
    with suppress(OSError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        file.write_text(json.dumps(entry))
    try:
        yield
    finally:
        with suppress(OSError):
            file.unlink()


def located(options: ClusterOptions) -> ClusterOptions:
    """Return the options with the address of the one service that is running here, unless they name a scheduler."""
    if options.joins:
        return options
    entries = []
    for file in sorted(_folder().glob("*.json")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            entry = json.loads(file.read_bytes())
            if is_alive(entry["process"]):
                entries.append(entry)
            else:
                file.unlink()
    if not entries:
        raise InputError(
            "You have no service running on this machine. Start one with nenkf serve --results DIR, or say where one "
            "is, with the address that it printed: --scheduler tcp://127.0.0.1:8786"
        )
    if len(entries) > 1:
        choices = ", ".join(f"{entry['address']} (for {entry['results']})" for entry in entries)
        raise InputError(f"You have {len(entries)} services on this machine. Give --scheduler with one of: {choices}")
    (entry,) = entries
    tls = {} if options.tls_cert else {name: Path(path) for name, path in entry["tls"].items()}
    return replace(options, scheduler=entry["address"], **tls)  # type: ignore[arg-type]
