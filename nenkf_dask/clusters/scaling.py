"""Tell a cluster that can grow how many workers its jobs could use.

Dask sizes an adaptive cluster by the tasks that the scheduler holds. The driver submits only a few tasks for each
worker that is there already, so by that measure a cluster would never grow.
"""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from distributed import Client

from nenkf_dask.errors import RunError


@dataclass
class Demand:
    """The jobs of one client say here what they could use, and the autoscaler of a batch queue answers."""

    threads: dict[object, int] = field(default_factory=dict)  # that each job could use
    capacity: int = 0  # the threads that the cluster may grow to, or 0 if that is not known
    trouble: str = ""  # why workers are slow to come
    failure: str = ""  # why no worker will come
    users_minimum: int | None = None  # of the user's own adaptive cluster, kept here while jobs override it

    def reason_to_wait(self) -> str:
        """Return why workers are slow to come, or raise RunError if none will."""
        if self.failure:
            raise RunError(self.failure)
        return self.trouble


_DEMANDS: WeakKeyDictionary[Client, Demand] = WeakKeyDictionary()


def demand_of(client: Client) -> Demand:
    return _DEMANDS.setdefault(client, Demand())


def request_threads(client: Client, job: object, threads: int, threads_per_worker: float = 1) -> None:
    """Note that a job could use this many threads. A job that has ended requests 0."""
    demand = demand_of(client)
    if threads:
        demand.threads[job] = threads
    else:
        demand.threads.pop(job, None)
    _adjust_adaptive_minimum(client, demand, threads_per_worker)


def _adjust_adaptive_minimum(client: Client, demand: Demand, threads_per_worker: float) -> None:
    """Make the user's own adaptive cluster grow by raising its minimum, which is restored when the last job ends."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    # A cluster without a maximum is left alone, since a large sweep would ask it for thousands of workers.
    if adaptive is None or not math.isfinite(adaptive.maximum):
        return
    users_minimum = adaptive.minimum if demand.users_minimum is None else demand.users_minimum
    wanted_workers = math.ceil(sum(demand.threads.values()) / threads_per_worker)
    adaptive.minimum = max(users_minimum, min(wanted_workers, adaptive.maximum))
    demand.users_minimum = users_minimum if demand.threads else None
