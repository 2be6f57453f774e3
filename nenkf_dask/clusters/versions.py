"""Check that the scheduler and every worker have the same version of this package as the driver."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client, WorkerPlugin

from nenkf_dask import __version__
from nenkf_dask.errors import RunError

# Workers report a wrong version under this topic of the scheduler's event log.
_TOPIC = f"nenkf-dask-{__version__}"
_ANSWER_SECONDS = 5.0


class PackageError(RunError):
    """A process of the cluster lacks this version of the package."""


def version_error(who: str, found: str, wanted: str, import_error: str = "") -> PackageError:
    has = f"cannot import nenkf-dask ({import_error})" if import_error else f"has nenkf-dask {found}"
    return PackageError(f"{who} {has}, and this run needs {wanted}. Install that version there, and start it again.")


def _version_probe() -> Callable[[], dict[str, str]]:
    """Make a function that returns the version ``found`` where it runs, and any ``import_error``.

    It is a local function because those are pickled by value, so that it also runs where the package is missing.
    """

    def probe() -> dict[str, str]:
        try:
            import nenkf_dask

            return {"found": nenkf_dask.__version__}
        except Exception as error:
            return {"found": "", "import_error": f"{type(error).__name__}: {error}"}

    return probe


async def require_package(client: Client) -> None:
    """Raise PackageError unless all the workers have this version, and the scheduler too, which unpickles each task."""
    answers = {"The scheduler": await client.run_on_scheduler(_version_probe())}
    by_worker = {}
    with suppress(TimeoutError):  # A worker is silent. Each task checks its worker's version too.
        by_worker = await asyncio.wait_for(client.run(_version_probe(), on_error="ignore"), _ANSWER_SECONDS)
    answers |= {f"The worker {worker}": answer for worker, answer in by_worker.items()}
    for who, answer in answers.items():
        if answer["found"] != __version__:
            raise version_error(who, wanted=__version__, **answer)


class NewWorkerCheck:
    """This checks the workers that join during a job.

    A worker without the package dies of its first task, before it could be asked. So each worker reports a wrong
    version by itself, from a plugin, which runs before any task. With the right version it starts its attendant.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._last_old_report = math.inf  # its time, on the scheduler's clock

    async def start(self) -> None:
        """Install the plugin, which waits for every worker. Reports from before that are of earlier jobs."""
        probe = _version_probe()

        class Report(WorkerPlugin):  # Like the probe, it is local so that it is pickled by value.
            async def setup(self, worker: Any) -> None:
                answer = probe()
                if answer["found"] != __version__:
                    await worker.scheduler.log_event(topic=_TOPIC, msg=[worker.address, answer])
                    return
                from nenkf_dask.clusters.attendant import attendant_of

                attendant_of(worker)

        old_reports = await self._client.get_events(_TOPIC)
        self._last_old_report = max((time for time, _ in old_reports), default=0.0)
        with suppress(OSError):  # A worker may leave during the installation.
            await self._client.register_plugin(Report(), name=_TOPIC)

    async def check(self) -> None:
        """Raise PackageError if a worker has reported a wrong version since the start."""
        for time, (worker, answer) in await self._client.get_events(_TOPIC):
            if time > self._last_old_report:
                raise version_error(f"The worker {worker}", wanted=__version__, **answer)
