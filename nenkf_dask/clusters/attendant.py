"""This package's part in a worker, beside its tasks: it answers the driver, and reports to the worker's witness."""

import asyncio
import json
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from dask.system import CPU_COUNT
from distributed import Scheduler, Status
from distributed.comm import get_address_host_port

from nenkf_dask.clusters import census, witness
from nenkf_dask.lending import Desk, Loans, Returned

_REPORT_SECONDS = 1.0
_DESK_POLL_SECONDS = 0.01
_IDLE_JOB_SECONDS = 600.0  # after which a job is forgotten
_CONNECT_SECONDS = 5.0
_BATCH_JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID")
_BATCH_CORES_VARIABLES = ("SLURM_CPUS_ON_NODE", "NCPUS")


@dataclass(frozen=True)
class Terms:
    """What a worker has to know of a task's job."""

    job: str
    patience: float  # the seconds for which the worker may be mute before its witness vouches for it
    lends_members: bool = False
    has_slow_cycles: bool = False  # as measured so far
    calls_at_once: int | None = None  # in one worker, if its threads are not the only limit


@dataclass
class _JobHere:
    """What the tasks of one job share on this worker."""

    turn: AbstractContextManager[Any]
    desk: Desk = field(default_factory=Desk)
    last_used: float = 0.0


class Attendant:
    """The attendant of one worker. Its coroutines are handlers, which run on the worker's event loop."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self._jobs: dict[str, _JobHere] = {}
        self._running: dict[str, str] = {}  # the job of each task that is running, by its key
        self._patience = float("inf")
        self._reported_jobs: list[str] = []
        self._witness = _start_witness(worker)
        worker.metrics[census.METRIC] = self._metric
        worker.handlers["nenkf_lend"] = self._lend
        worker.handlers["nenkf_reaches"] = _reaches
        worker.loop.add_callback(self._report_regularly)

    @contextmanager
    def attending(self, key: str, terms: Terms) -> Iterator[Desk]:
        """Note a task for as long as it runs, and yield the desk of its job."""
        turn = threading.Semaphore(terms.calls_at_once) if terms.calls_at_once else nullcontext()
        here = self._jobs.setdefault(terms.job, _JobHere(turn))
        here.last_used = time.monotonic()
        here.desk.has_slow_cycles = terms.has_slow_cycles
        self._running[key] = terms.job
        self._patience = terms.patience
        if terms.job not in self._reported_jobs:  # Once the task has begun, it may leave no chance for a report.
            self._report()
        try:
            with here.turn:
                yield here.desk
        finally:
            del self._running[key]

    def is_cancelled(self, key: str) -> bool:
        """Dask cannot stop the thread of a task that nobody waits for any more, and only notes that it is cancelled."""
        task = self._worker.state.tasks.get(key)
        return task is None or task.state == "cancelled"

    def _cancelled_calls(self) -> list[str]:
        """Return the job of each task that is running although it is cancelled."""
        return [job for key, job in self._running.copy().items() if self.is_cancelled(key)]

    def _metric(self, worker: Any) -> dict[str, Any]:
        node, cores = _node()
        busy_threads = len(worker.active_keys)
        return {"node": node, "cores": cores, "busy_threads": busy_threads, "cancelled": self._cancelled_calls()}

    def _report(self) -> None:
        if self._witness is None:
            return
        self._reported_jobs = sorted(set(self._running.copy().values()))
        report = witness.Report(self._reported_jobs, bool(self._cancelled_calls()), self._patience)
        _write_line(self._witness, report)

    async def _report_regularly(self) -> None:
        while self._worker.status not in (Status.closing, Status.closed):
            await asyncio.sleep(_REPORT_SECONDS)
            if self._witness and self._witness.poll() == witness.OUTLASTED:
                _start_again_in_place()
                self._witness = _start_witness(self._worker)
            self._report()
            for job, here in self._jobs.copy().items():
                if job in self._running.copy().values():
                    here.last_used = time.monotonic()
                elif time.monotonic() - here.last_used > _IDLE_JOB_SECONDS:
                    del self._jobs[job]
        if self._witness:
            self._witness.kill()
            self._witness.communicate()

    async def _lend(
        self, job: str, returned: list[Any], still_out: list[int], wanted: int, seconds: float
    ) -> dict[str, Any]:
        """Take back a job's loans, and lend up to ``wanted`` members as soon as there are any within ``seconds``."""
        desk = self._jobs[job].desk if job in self._jobs else Desk()
        awaited = desk.take_back([Returned(*fields) for fields in returned], still_out)
        deadline = time.monotonic() + seconds
        desk.is_attended = wanted > 0
        while wanted and not desk.can_lend and time.monotonic() < deadline:
            await asyncio.sleep(_DESK_POLL_SECONDS)
            desk = self._jobs[job].desk if job in self._jobs else desk
        loans = await asyncio.to_thread(desk.lend, wanted) if wanted else Loans()
        desk.is_attended = False
        members = list(loans.members.items())
        return {"function": loans.function, "members": members, "awaited": awaited, "blamed": desk.blamed_workers()}


_attendants: WeakKeyDictionary[Any, Attendant] = WeakKeyDictionary()
_lock = threading.Lock()


def attendant_of(worker: Any) -> Attendant:
    """Return a worker's attendant, which starts when it is first asked for."""
    with _lock:
        if worker not in _attendants:
            _attendants[worker] = Attendant(worker)
        return _attendants[worker]


def _node() -> tuple[str, int]:
    """Name the workers that share their cores with this one, which may be those of a batch job, and count the cores."""
    batch_job = next((os.environ[name] for name in _BATCH_JOB_VARIABLES if name in os.environ), "")
    counts = (os.environ.get(name, "") for name in _BATCH_CORES_VARIABLES)
    cores = next((int(count) for count in counts if count.isdecimal()), CPU_COUNT)
    return f"{socket.gethostname()} {batch_job}", cores


async def _reaches(peer: str) -> bool:
    """Tell whether a connection to another worker can be opened. Its system accepts one even while it is busy."""
    if not peer.startswith(("tcp://", "tls://")):
        return True
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            _, writer = await asyncio.open_connection(*get_address_host_port(peer))
    except OSError:
        return False
    writer.close()
    return True


def _start_witness(worker: Any) -> "subprocess.Popen[bytes] | None":
    """A worker in the scheduler's own process needs no witness, since the two are mute together."""
    if sys.platform == "win32" or any(each.address == worker.scheduler.address for each in _running_schedulers()):
        return None
    command = [sys.executable, "-P", witness.__file__]
    silent = subprocess.DEVNULL
    process = subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=silent, stderr=silent)
    security = pickle.dumps(worker.security).hex()
    address = worker.contact_address
    _write_line(process, witness.Contact(address, worker.scheduler.address, security, bool(worker.nanny)))
    assert process.stdin
    os.set_blocking(process.stdin.fileno(), False)
    return process


def _running_schedulers() -> list[Scheduler]:
    return [scheduler for scheduler in Scheduler._instances if scheduler.status == Status.running]


def _write_line(process: "subprocess.Popen[bytes]", fields: tuple[Any, ...]) -> None:
    assert process.stdin
    with suppress(OSError, ValueError):
        process.stdin.write(f"{json.dumps(fields)}\n".encode())


def _start_again_in_place() -> None:
    """Replace this process with a new run of its command, if that is ``dask worker``. Any other is left as it is."""
    main_module = getattr(sys.modules["__main__"].__spec__, "name", "")
    is_dask = os.path.basename(sys.argv[0]) == "dask" or main_module == "dask.__main__"
    if (is_dask and sys.argv[1:2] == ["worker"]) or main_module == "distributed.cli.dask_worker":
        os.execv(sys.executable, sys.orig_argv)
