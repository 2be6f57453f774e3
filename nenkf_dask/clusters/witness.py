"""A small process beside each worker, which speaks for it while a model's call keeps it from speaking.

A model that holds the GIL stops its worker's heartbeats, as if the worker were frozen. The witness can see that the
process is running, and tells the scheduler. It also ends a call that has outlasted its job, by ending the worker, since
a thread cannot be cancelled.

The worker runs this file as a script, and writes it a line of JSON each second. Until it is needed it imports little.
"""

import json
import os
import select
import signal
import sys
import time
from typing import Any, NamedTuple

OUTLASTED = 3  # With this exit status the witness leaves it to a worker that has no nanny to start again.

_STEP_SECONDS = 1.0
_ANSWER_SECONDS = 10.0
_GRACE_SECONDS = 3.0  # for which a call may outlast its job


class Contact(NamedTuple):
    """The first line."""

    worker: str  # This and the next are addresses.
    scheduler: str
    security: str  # Dask's TLS settings, as a pickle in hexadecimal
    has_nanny: bool


class Report(NamedTuple):
    """Each further line."""

    jobs: list[str]  # whose tasks the worker is running
    has_cancelled_call: bool
    patience: float  # the seconds without a report after which the witness steps in


def _vouch(contact: Contact, jobs: list[str]) -> bool:
    """Tell the scheduler that the worker is alive. Return False if it answers that all these jobs have ended."""
    import asyncio
    import pickle

    from distributed.core import rpc

    async def ask() -> Any:
        tls = pickle.loads(bytes.fromhex(contact.security)).get_connection_args("worker")
        async with rpc(contact.scheduler, connection_args=tls) as scheduler:
            return await scheduler.nenkf_vouch(address=contact.worker, jobs=jobs)

    try:
        return bool(asyncio.run(asyncio.wait_for(ask(), _ANSWER_SECONDS)))
    except Exception:  # The link may be cut, or the scheduler gone.
        return True


def _can_run(pid: int) -> bool:
    """A process that is stopped, or stuck in a wait for a disk, is as good as frozen."""
    import psutil

    try:
        return psutil.Process(pid).status() in (psutil.STATUS_RUNNING, psutil.STATUS_SLEEPING)
    except psutil.Error:
        return False


def _watch(contact: Contact) -> None:
    worker = os.getppid()
    report = Report([], has_cancelled_call=False, patience=float("inf"))
    unread = b""
    heard = time.monotonic()
    wanted = time.monotonic()  # when the worker's calls were last known to be wanted
    while os.getppid() == worker:
        if select.select([sys.stdin], [], [], _STEP_SECONDS)[0]:
            news = os.read(sys.stdin.fileno(), 2**16)
            if not news:
                return
            *lines, unread = (unread + news).split(b"\n")
            report = Report(*json.loads(lines[-1])) if lines else report
            heard = time.monotonic()
        is_mute = time.monotonic() - heard > report.patience
        steps_in = report.has_cancelled_call or (is_mute and _can_run(worker))
        if not steps_in or _vouch(contact, report.jobs) or not report.jobs:
            wanted = time.monotonic()
        elif time.monotonic() - wanted > _GRACE_SECONDS and os.getppid() == worker:
            if contact.has_nanny:
                os.kill(worker, signal.SIGKILL)
                return
            if not is_mute:
                sys.exit(OUTLASTED)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as unbuffered:
        _watch(Contact(*json.loads(unbuffered.readline())))
