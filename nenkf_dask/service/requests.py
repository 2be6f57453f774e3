"""The client's side of ``submit``, ``jobs`` and ``cancel``. Requests travel on Dask's own connection, TLS included."""

import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from nenkf_dask import __version__
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError, RunError, suggest
from nenkf_dask.scheduling.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

    from nenkf_dask.clusters.trial_workers import TrialCluster
    from nenkf_dask.experiment.planning.plan import Plan
    from nenkf_dask.scheduling.packing import Pack

# The service is found under this name among the extensions of its scheduler.
EXTENSION = "nenkf-service"

_POLL_SECONDS = 0.5
_PRIORITIES = (0.01, 100.0)

Listing = dict[str, Any]  # one job, with the keys of ``nenkf jobs --json``


def checked_priority(priority: Any) -> float:
    """Refuse a priority that is not a number in the range."""
    lowest, highest = _PRIORITIES
    if isinstance(priority, bool) or not isinstance(priority, Real) or not lowest <= float(priority) <= highest:
        raise InputError(f"--priority should be a number from {lowest:g} to {highest:g}, not {priority!r}.")
    return float(priority)


def progress_of(job: Listing) -> Progress:
    return Progress(**{field.name: job[field.name] for field in fields(Progress)})


class ServiceClient:
    def __init__(self, client: "Client") -> None:
        self._client = client
        self._address = client.scheduler.address  # type: ignore[union-attr]

    def request(self, name: str, *arguments: Any) -> Any:
        """Call the method ``name`` of the service, and return its answer or raise its error."""

        # This runs on the scheduler. As a local function it is pickled by value, so any scheduler can unpickle it.
        async def deliver(*message: Any, dask_scheduler: Any) -> Any:
            service = dask_scheduler.extensions.get(EXTENSION)
            return await service.answer(*message) if service else None

        try:
            if self._client.status != "running":
                raise OSError
            reply = self._client.run_on_scheduler(deliver, __version__, name, pickle.dumps(arguments))
        except OSError:
            raise RunError(
                f"The connection to {self._address} was lost. See with nenkf jobs how things stand."
            ) from None
        if reply is None:
            raise InputError(f"The scheduler at {self._address} is not that of nenkf serve, or it is still starting.")
        if "refused" in reply:
            raise InputError(reply["refused"])
        if "failed" in reply:
            raise RunError(reply["failed"])
        return reply["answer"]

    def trial_cluster(self) -> "TrialCluster":
        """Return the service's cluster, for the trials that this host cannot make."""
        from nenkf_dask.clusters.trial_workers import TrialCluster
        from nenkf_dask.views.terminal import Terminal

        return TrialCluster(self._client, Terminal(True).say, threading.Event(), partial(self.request, "trouble"))

    def submit(self, name: str, plan: "Plan", pack: "Pack", priority: float) -> str:
        """Hand over an experiment, and return the path of its store."""
        # The service plans again from these, without the user's folder, which may be on another machine.
        experiment = (plan.written, replace(plan.inputs, folder=None), plan.text)
        return self.request("submit", name, experiment, pack, priority)

    def wait(self, name: str, watch: Callable[[Progress], None], seconds: float = math.inf) -> Listing:
        """Follow a job until it is no longer waiting or running. Raises TimeoutError after so many seconds."""
        deadline = time.monotonic() + seconds
        while True:
            jobs = {job["name"]: job for job in self.request("jobs")}
            if name not in jobs:
                raise no_such_job(name, list(jobs))
            watch(progress_of(jobs[name]))
            if jobs[name]["state"] not in ("waiting", "running"):
                return jobs[name]
            if time.monotonic() >= deadline:
                raise TimeoutError(f"The job {name!r} is still {jobs[name]['state']}.")
            time.sleep(_POLL_SECONDS)


def no_such_job(name: str, known: Sequence[str]) -> InputError:
    return InputError(f"There is no job {name!r}. {suggest(name, known) if known else ''}".rstrip())


def require_finished(jobs: Sequence[Listing]) -> None:
    """Raise RunError if any of these jobs has ended in another way."""
    words = {"failed": "failed.", "cancelled": "was cancelled.", "stopped": "stopped with the service."}
    lines = [f"The job {job['name']!r} {words[job['state']]} {job['message']}" for job in jobs if job["state"] in words]
    if lines:
        raise RunError("\n".join(line.rstrip() for line in lines))


@contextmanager
def service_client(options: ClusterOptions) -> Iterator[ServiceClient]:
    """Connect to the service that the options name, or else to this user's on this machine."""
    from nenkf_dask.service.directory import located  # The command line imports this module before it needs these.

    options = located(options)
    from nenkf_dask.clusters.connection import connect

    with connect(options) as client:
        yield ServiceClient(client)


def request(options: ClusterOptions, name: str, *arguments: Any) -> Any:
    """Make one request, on a connection of its own."""
    with service_client(options) as service:
        return service.request(name, *arguments)
