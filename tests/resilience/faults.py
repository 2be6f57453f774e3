"""The faults of a :class:`Site`, and how to tell from outside that one has hit work and that it was dealt with."""

import functools
import re
import signal
import time
from typing import NamedTuple
from urllib.parse import urlsplit

from distributed import Client
from resilience.hosts import signal_all

from nenkf_dask import jobs as list_jobs

# For so long after a fault has begun, the scheduler may still show work that was in fact done before it.
_SETTLING_SECONDS = 1.0


class Worker(NamedTuple):
    """What the scheduler knows of a worker."""

    address: str
    last_seen: float
    tasks: int
    awaits: set  # the addresses of the workers that alone hold something that one of its tasks needs


class View(NamedTuple):
    """One moment of a site."""

    time: float
    workers: dict  # by the address of the host
    jobs: dict  # by name

    def names(self, *workers):
        """Say whether a job's warning names one worker as silent, or two as unable to reach each other."""
        patterns = [re.escape(urlsplit(worker.address).netloc) + r"\b" for worker in workers]
        patterns.append("has been silent" if len(workers) == 1 else "cannot reach")
        warnings = [warning for job in self.jobs.values() for warning in job["warnings"]]
        return any(all(re.search(pattern, warning) for pattern in patterns) for warning in warnings)

    def now(self, worker):
        """Return a worker of an earlier view as it is in this one, or None if the scheduler no longer has it."""
        return next((each for each in self.workers.values() if each.address == worker.address), None)


@functools.cache
def _client(address):
    return Client(address, set_as_default=False)


def look(address):
    """Return a view of the service at this address. It has to be called on a host, and asks no worker."""

    def describe(dask_scheduler):
        rows = []
        for worker in dask_scheduler.workers.values():
            holders = [needed.who_has or () for task in worker.processing for needed in task.dependencies]
            awaits = {holder.address for each in holders if len(each) == 1 for holder in each} - {worker.address}
            rows.append((worker.address, worker.last_seen, len(worker.processing), awaits))
        return rows

    client = _client(address)
    jobs = {job["name"]: job for job in list_jobs(scheduler=address)}
    now = time.time()
    workers = sorted(map(Worker._make, client.run_on_scheduler(describe)), key=lambda worker: worker.last_seen)
    return View(now, {urlsplit(worker.address).hostname: worker for worker in workers}, jobs)


class Fault:
    """A fault of some nodes. Each kind says how it begins and heals, and what it does to the work."""

    kind = ""
    size = 1  # the number of nodes

    def __init__(self, network, site, nodes, view):
        self.network = network
        self.site = site
        self.nodes = nodes
        self.workers = [view.workers[node.address] for node in nodes]
        self.named = False
        self.hit = False
        self._settled_at = time.time() + _SETTLING_SECONDS

    def observe(self, view):
        """Take note of a view from the time of the fault."""
        if view.names(*self.workers):
            self.named = True
        if view.time > self._settled_at and self.holds_up_work(view):
            self.hit = True

    def holds_up_work(self, view):
        worker = view.now(self.workers[0])
        return worker is not None and worker.tasks > 0

    def is_dealt_with(self, view):
        """A silent worker has to be named in a job's message, and to be gone from the scheduler."""
        return self.named and view.now(self.workers[0]) is None

    def is_harmless(self, view):
        """Say whether the service has no reason to act. A silent worker is always a reason."""
        return False


class FrozenWorker(Fault):
    kind = "frozen worker"

    def begin(self):
        self._frozen = self.site.worker_alone(self.nodes[0])
        assert self._frozen, self.site.workers[self.nodes[0]].output
        signal_all(self._frozen, signal.SIGSTOP)

    def heal(self):
        signal_all(self._frozen, signal.SIGCONT)


class FrozenHost(Fault):
    kind = "frozen host"

    def begin(self):
        self.nodes[0].freeze()

    def heal(self):
        self.nodes[0].thaw()


class CutHost(Fault):
    kind = "cut host"

    def begin(self):
        self.network.cut(self.nodes[0])

    def heal(self):
        self.network.heal(self.nodes[0])


class CutPair(Fault):
    kind = "cut between workers"
    size = 2

    def begin(self):
        self.network.cut_between(*self.nodes)

    def heal(self):
        self.network.heal_between(*self.nodes)

    def holds_up_work(self, view):
        """A task of one of the two needs something that only the other has."""
        one, other = map(view.now, self.workers)
        if one is None or other is None:
            return False
        return other.address in one.awaits or one.address in other.awaits

    def is_dealt_with(self, view):
        """Both workers have to be named in one message, and neither may wait for the other any more."""
        return self.named and not self.holds_up_work(view)

    def is_harmless(self, view):
        return not self.holds_up_work(view)


FAULTS = (FrozenWorker, FrozenHost, CutHost, CutPair)
