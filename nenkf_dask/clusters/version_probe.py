"""Report the versions of Python and of this package, in a process that may have other ones or lack the package.

This file travels as text, since bytecode would crash another Python. So it imports the package only inside functions.
"""

import sys
from typing import Any

from distributed import WorkerPlugin


def probe() -> dict[str, str]:
    """Return the ``python`` where this runs, the package's version ``found`` there, and any ``import_error``."""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    try:
        import nenkf_dask

        return {"python": python, "found": nenkf_dask.__version__}
    except Exception as error:
        return {"python": python, "found": "", "import_error": f"{type(error).__name__}: {error}"}


class VersionReport(WorkerPlugin):
    """This reports a worker whose versions are not the ``wanted`` ones, and starts the attendant of any other."""

    def __init__(self, wanted: dict[str, str], topic: str) -> None:
        self._wanted = wanted
        self._topic = topic

    async def setup(self, worker: Any) -> None:
        answer = probe()
        if answer != self._wanted:
            await worker.scheduler.log_event(topic=self._topic, msg=[worker.address, answer])
            return
        from nenkf_dask.clusters.attendant import attendant_of

        attendant_of(worker)
