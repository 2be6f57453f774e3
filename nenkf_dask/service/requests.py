"""The client's side of the service's commands.

The command line imports this module before it knows that it needs Dask.
"""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nenkf_dask import __version__
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError, RunError, suggest, writing
from nenkf_dask.scheduling.progress import ACTIVE_STATES, Progress, progress_of

if TYPE_CHECKING:
    from nenkf_dask.experiment.planning.plan import Plan
    from nenkf_dask.scheduling.packing import Pack
    from nenkf_dask.service.connection import ServiceConnection

# The service is found under this name among the extensions of its scheduler.
EXTENSION = "nenkf-service"

_POLL_SECONDS = 0.5
_PRIORITIES = (0.01, 100.0)

Listing = dict[str, Any]  # one job, with the keys of ``nenkf jobs --json``


def checked_priority(priority: Any) -> float:
    """Refuse a priority that is not a number in the range."""
    lowest, highest = _PRIORITIES
    if isinstance(priority, bool) or not isinstance(priority, Real) or not lowest <= float(priority) <= highest:
        raise InputError(f"The priority should be a number from {lowest:g} to {highest:g}, not {priority!r}.")
    return float(priority)


class ServiceClient:
    """``request`` calls the service by the name of a request. The methods do what needs more than one call."""

    def __init__(self, connection: "ServiceConnection") -> None:
        self.request = connection.request

    def trials(self) -> AbstractContextManager[None]:
        """Let the trials that this host cannot make turn to the service's workers."""
        from nenkf_dask.clusters.trial_workers import trials_elsewhere

        worker = ""

        def ask(trial: bytes, lack: str) -> bytes:
            nonlocal worker
            answer = self.request("trial", __version__, trial, lack, worker)
            worker = answer["worker"]
            return answer["outcome"]

        return trials_elsewhere(ask)

    def submit(self, name: str, plan: "Plan", pack: "Pack", priority: float) -> str:
        """Hand over an experiment, and return the path of its store on the service's host."""
        # The service plans again from these, without the user's folder, which may be on another machine.
        experiment = (plan.written, replace(plan.inputs, folder=None), plan.text)
        return self.request("submit", name, experiment, pack, priority)

    def wait(self, name: str, watch: Callable[[Progress], None], seconds: float = math.inf) -> Listing:
        """Follow a job until it is no longer waiting or running. Raises TimeoutError after so many seconds."""
        deadline = time.monotonic() + seconds
        while True:
            job = self.request("job", name)
            watch(progress_of(job))
            if job["state"] not in ACTIVE_STATES:
                return job
            if time.monotonic() >= deadline:
                raise TimeoutError(f"The job {name!r} is still {job['state']}.")
            time.sleep(_POLL_SECONDS)

    def fetch(self, name: str, out: Path, overwrite: bool) -> Listing:
        """Copy a job's store to ``out``, where it appears whole or not at all. Return the job as it was before."""
        from nenkf_dask.store.archives import unpack
        from nenkf_dask.store.files import is_free, require_writable
        from nenkf_dask.store.locked_store import LockedStore

        job = self.request("job", name)
        require_writable(out)
        if not (is_free(out) or overwrite):
            raise InputError(f"{out} exists. Give --overwrite to replace an earlier store, or choose another --out.")
        with ExitStack() as stack, writing(out):
            replaced = None if is_free(out) else stack.enter_context(LockedStore(out))
            out.resolve().parent.mkdir(parents=True, exist_ok=True)
            archive = stack.enter_context(tempfile.TemporaryFile(dir=out.resolve().parent))
            self.request("archive", name, file=archive)  # type: ignore[arg-type]
            archive.seek(0)
            unpack(archive, out, replaced)
        return job


def unfinished_note(job: Listing) -> str:
    """Say that a job's store was fetched before the job had finished, or nothing if it had."""
    if job["state"] == "finished":
        return ""
    return f"It is unfinished: the job is {job['state']}, at {int(100 * job['fraction'])}%."


def no_such_job(name: str, known: Sequence[str]) -> InputError:
    advice = suggest(name, known) if known else ""
    if len(advice) > 500:
        advice = "nenkf jobs lists them."
    return InputError(f"There is no job {name!r}. {advice}".rstrip())


def require_finished(jobs: Sequence[Listing]) -> None:
    """Raise RunError if any of these jobs has ended in another way."""
    words = {"failed": "failed.", "cancelled": "was cancelled.", "stopped": "stopped with the service."}
    lines = [f"The job {job['name']!r} {words[job['state']]} {job['message']}" for job in jobs if job["state"] in words]
    if lines:
        raise RunError("\n".join(line.rstrip() for line in lines))


@contextmanager
def service_client(options: ClusterOptions) -> Iterator[ServiceClient]:
    """Connect to the service that the options name, or else to this user's on this machine."""
    from nenkf_dask.service.directory import located

    options = located(options)
    from nenkf_dask.service.connection import service_connection
    from nenkf_dask.views.terminal import Terminal

    with service_connection(options, Terminal(True).say) as connection:
        yield ServiceClient(connection)


def request(options: ClusterOptions, name: str, *arguments: Any) -> Any:
    """Make one request, on a connection of its own."""
    with service_client(options) as service:
        return service.request(name, *arguments)
