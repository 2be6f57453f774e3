"""Make the trials of a user's code on a worker, when this host lacks a program or a module.

Such a trial goes to all the workers at once. The first that has what it needs also gets the further trials. They are
calls and not tasks, so that they do not wait behind the tasks of other jobs.

The command line imports this module before it knows that it needs Dask.
"""

import asyncio
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from nenkf_dask import __version__
from nenkf_dask.clusters import portable
from nenkf_dask.clusters.silence import Silences
from nenkf_dask.errors import NotInstalledError, RunError, StoppedError
from nenkf_dask.isolation import temporary_process
from nenkf_dask.methods.trial_site import run_here, trial_runner

if TYPE_CHECKING:
    from distributed import Client

# While a task with such a key exists, a cluster that can grow keeps at least one worker.
TRIAL_KEY = "wait-for-a-trial"

_POLL_SECONDS = 0.3
_SILENT_SECONDS = 30.0  # without a heartbeat, after which a worker's answer is no longer awaited
_MOST_NAMED = 3  # workers for each cause in a refusal


@dataclass(frozen=True)
class TrialCluster:
    """A cluster, and the means to wait for it."""

    client: "Client"
    say: Callable[[str], None]
    stop: threading.Event
    trouble: Callable[[], str]  # returns why workers are slow to come, or raises RunError if none will


@dataclass(frozen=True)
class _Outcome:
    """A trial has either a result or an error."""

    result: Any = None
    error: Exception | None = None


@contextmanager
def trials_elsewhere(ask: Callable[[bytes, str], bytes] | None) -> Iterator[None]:
    """Let this thread's trials turn to ``ask``, from the first that this host cannot make.

    ``ask`` takes a pickled trial and the words for what this host lacks, and returns the pickled outcome.
    """
    lack = ""

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        nonlocal lack
        assert ask is not None
        if not lack:
            try:
                return run_here(function, *arguments)
            except NotInstalledError as error:
                lack = str(error)
        outcome = pickle.loads(ask(portable.dumps((function, arguments)), lack))
        if outcome.error:
            raise outcome.error
        return outcome.result

    token = trial_runner.set(run if ask else None)
    try:
        yield
    finally:
        trial_runner.reset(token)


@contextmanager
def trials_on_workers(connect: Callable[[], TrialCluster] | None) -> Iterator[None]:
    """Let this thread's trials turn to a cluster, if there is one. ``connect`` is not called unless one has to."""
    with ExitStack() as stack:
        workers = stack.enter_context(closing(TrialWorkers(connect))) if connect else None
        stack.enter_context(trials_elsewhere(workers.ask if workers else None))
        yield


class TrialWorkers:
    """This keeps what the trials of one command have shown about the workers."""

    def __init__(self, connect: Callable[[], TrialCluster], chosen: str = "") -> None:
        self._connect = connect
        self.chosen = chosen  # the address of the worker that makes the trials
        self._unfit: dict[str, str] = {}  # why a worker is not asked again, by its address
        self._lack = ""  # what was last found missing
        self._silences = Silences()
        self._placeholder: object = None  # the future of the task with TRIAL_KEY
        self._last_said = ""

    def close(self) -> None:
        self._placeholder = None  # This releases the task, even if a traceback keeps the object alive.

    @cached_property
    def _cluster(self) -> TrialCluster:
        cluster = self._connect()
        self._placeholder = cluster.client.submit(int, key=f"{TRIAL_KEY}-{uuid.uuid4().hex}")
        return cluster

    def ask(self, trial: bytes, lack: str) -> bytes:
        """Return the pickled outcome of a pickled trial. ``lack`` says what the asking host is missing."""
        self._lack = self._lack or lack
        outcome = self._first_outcome([self.chosen], trial) if self.chosen else None
        while outcome is None:
            untried = self._wait_for_untried_workers()
            if not untried:
                return portable.dumps(_Outcome(error=self._refusal()))
            outcome = self._first_outcome(untried, trial)
        return outcome

    def _wait_for_untried_workers(self) -> list[str]:
        """Return the workers that may yet be fit. There are none if all were found unfit."""
        while not (workers := self._look()):
            self._say(f"Waiting for a worker to try the model on, since this host cannot. {self._cluster.trouble()}")
            self._cluster.stop.wait(_POLL_SECONDS)
        return [worker for worker in workers if worker not in self._unfit]

    def _first_outcome(self, workers: list[str], request: bytes) -> bytes | None:
        """Ask some workers at once. Return the first outcome of one that lacks nothing, or None if all are unfit."""
        client = self._cluster.client
        loop = client.loop.asyncio_loop  # type: ignore[union-attr]
        asked = {asyncio.run_coroutine_threadsafe(_ask(client, worker, request), loop): worker for worker in workers}
        try:
            while asked:
                futures.wait(asked, _POLL_SECONDS, futures.FIRST_COMPLETED)
                silences = self._look()
                for answer, worker in list(asked.items()):
                    if answer.done():
                        if outcome := self._outcome_if_fit(worker, answer):
                            return outcome
                    elif worker not in silences or silences[worker] > _SILENT_SECONDS:
                        self._unfit[worker] = "No answer came from"
                    if worker in self._unfit:
                        answer.cancel()
                        del asked[answer]
        finally:
            for answer in asked:
                answer.cancel()
        return None

    def _outcome_if_fit(self, worker: str, answer: futures.Future[tuple[str, bytes]]) -> bytes | None:
        """Choose a worker by its answer, or note why it is unfit."""
        if error := answer.exception():
            self._unfit[worker] = f"No trial could be made ({type(error).__name__}: {error}) on"
            return None
        lack, outcome = answer.result()
        if lack:
            self._lack = lack
            self._unfit[worker] = "It is missing on this host, and on"
            return None
        if worker != self.chosen:
            self.chosen = worker
            self._say(f"The model is tried on the worker {worker}, since this host lacks a part of it.")
        return outcome

    def _look(self) -> dict[str, float]:
        """Ask the scheduler for its workers, and return the seconds for which each has been silent, by address."""
        cluster = self._cluster
        if cluster.stop.is_set():
            raise StoppedError("Stopped before the model had been tried.")
        try:
            if cluster.client.status != "running":
                raise OSError
            workers = cluster.client.sync(cluster.client.scheduler.identity)["workers"]  # type: ignore[union-attr]
        except OSError:
            raise RunError("The connection to the scheduler was lost while the model was tried.") from None
        self._silences.update({address: worker["last_seen"] for address, worker in workers.items()}, time.monotonic())
        return self._silences.seconds

    def _refusal(self) -> NotInstalledError:
        """Say what is missing, and where it was looked for."""
        sentences = [self._lack]
        for cause in dict.fromkeys(self._unfit.values()):
            workers = sorted(worker for worker, its_cause in self._unfit.items() if its_cause == cause)
            more = f" and {len(workers) - _MOST_NAMED:,} more" if len(workers) > _MOST_NAMED else ""
            sentences.append(f"{cause} the worker{'s' * (len(workers) > 1)} {', '.join(workers[:_MOST_NAMED])}{more}.")
        return NotInstalledError(" ".join(sentences))

    def _say(self, text: str) -> None:
        if text != self._last_said:
            self._last_said = text
            self._cluster.say(text.strip())


async def _ask(client: "Client", worker: str, request: bytes) -> tuple[str, bytes]:
    answers = await client.run(_answer, __version__, request, workers=[worker])
    return answers[worker]


async def _answer(version: str, request: bytes) -> tuple[str, bytes]:
    """Return what this worker lacks, and the pickled outcome. A thread leaves its event loop free for heartbeats."""
    from nenkf_dask.clusters.versions import version_error

    if version != __version__:
        raise version_error("It", __version__, version)
    outcome = await asyncio.to_thread(_try_in_new_process, request)
    lack = str(outcome.error) if isinstance(outcome.error, NotInstalledError) else ""
    return lack, portable.dumps(outcome)


def _try_in_new_process(request: bytes) -> _Outcome:
    try:
        function, arguments = pickle.loads(request)
        with temporary_process():
            return _Outcome(result=run_here(function, *arguments))
    except Exception as error:
        return _Outcome(error=error)
