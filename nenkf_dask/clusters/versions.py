"""Check that the scheduler and every worker have the same versions of Python and of this package as the driver."""

import asyncio
import inspect
import math
from contextlib import suppress
from typing import Any

from distributed import Client, WorkerPlugin

from nenkf_dask import __version__
from nenkf_dask.clusters import version_probe
from nenkf_dask.errors import RunError
from nenkf_dask.methods.bytecode import THIS_PYTHON

# Workers report a wrong version under this topic of the scheduler's event log.
_TOPIC = f"nenkf-dask-{__version__}"
_ANSWER_SECONDS = 5.0


class PackageError(RunError):
    """A process of the cluster lacks this version of Python or of the package."""


def version_error(who: str, found: str, wanted: str, import_error: str = "") -> PackageError:
    has = f"cannot import nenkf-dask ({import_error})" if import_error else f"has nenkf-dask {found}"
    return PackageError(f"{who} {has}, and this run needs {wanted}. Install that version there, and start it again.")


def _require_this_python(who: str, python: str) -> None:
    if python != THIS_PYTHON:
        raise PackageError(
            f"{who} has Python {python}, and this run has Python {THIS_PYTHON}. Dask needs the same one throughout a "
            "cluster. Start both with one Python, or hand the experiment to a service with nenkf submit."
        )


def _require_versions(who: str, answer: dict[str, str]) -> None:
    _require_this_python(who, answer.get("python", THIS_PYTHON))  # The plugin of an earlier release does not say.
    if answer["found"] != __version__:
        raise version_error(who, answer["found"], __version__, answer.get("import_error", ""))


def _python_in(versions: dict[str, Any]) -> str:
    """Return the minor version of Python from Dask's own list of a process's versions."""
    return ".".join(versions["host"]["python"].split(".")[:2])


async def require_scheduler_python(client: Client) -> None:
    """Raise PackageError if the scheduler has another Python. Only plain data are sent, which cannot crash it."""
    scheduler: Any = client.scheduler
    _require_this_python("The scheduler", _python_in(await scheduler.versions()))


async def require_python(client: Client) -> bool:
    """Raise PackageError if the scheduler or a worker has another Python. Tell whether all the workers answered."""
    await require_scheduler_python(client)
    scheduler: Any = client.scheduler
    try:
        question = scheduler.broadcast(msg={"op": "versions"}, on_error="ignore")
        by_worker = await asyncio.wait_for(question, _ANSWER_SECONDS)
    except TimeoutError:
        return False
    for worker, versions in by_worker.items():
        _require_this_python(f"The worker {worker}", _python_in(versions))
    return True


class _SentAsText(WorkerPlugin):
    """Whoever unpickles this gets the value of an expression in the module ``version_probe``, in any Python."""

    def __init__(self, expression: str) -> None:
        self._expression = expression

    def __reduce__(self) -> tuple[Any, ...]:
        names = {"source": inspect.getsource(version_probe), "names": {"__name__": "nenkf_version_probe"}}
        return eval, (f"exec(source, names) or eval({self._expression!r}, names)", names)


async def require_package(client: Client) -> None:
    """Raise PackageError unless the workers have these versions, and the scheduler too, which unpickles each task."""
    have_all_answered = await require_python(client)
    probe: Any = _SentAsText("probe")
    _require_versions("The scheduler", await client.run_on_scheduler(probe))
    by_worker = {}
    if have_all_answered:
        with suppress(TimeoutError):  # A worker is silent. Each task checks its worker's version too.
            by_worker = await asyncio.wait_for(client.run(probe, on_error="ignore"), _ANSWER_SECONDS)
    for worker, answer in by_worker.items():
        _require_versions(f"The worker {worker}", answer)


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
        report = _SentAsText(f"VersionReport({version_probe.probe()!r}, {_TOPIC!r})")
        old_reports = await self._client.get_events(_TOPIC)
        self._last_old_report = max((time for time, _ in old_reports), default=0.0)
        with suppress(OSError):  # A worker may leave during the installation.
            await self._client.register_plugin(report, name=_TOPIC)

    async def check(self) -> None:
        """Raise PackageError if a worker has reported a wrong version since the start."""
        for time, (worker, answer) in await self._client.get_events(_TOPIC):
            if time > self._last_old_report:
                _require_versions(f"The worker {worker}", answer)
