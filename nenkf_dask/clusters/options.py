"""Where a run takes place: on a cluster that is started for it, or on one that it joins.

The command line imports this module before it knows that it needs Dask, so Dask is imported where it is used.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from nenkf_dask.errors import InputError, suggest

LOOPBACK = "127.0.0.1"
QUEUES = ("slurm", "pbs", "sge", "lsf")
RECONNECT_SECONDS = 2.0  # A client that has been without its scheduler for longer has lost it.
MAX_JOBS = 4  # the default of --max-jobs


@dataclass(frozen=True)
class ClusterOptions:
    """The flags that say where to run. Those that do not go together are refused at once."""

    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: Path | None = None
    cluster: str | None = None  # one of QUEUES
    max_jobs: int | None = None
    dashboard_port: int | None = None  # None stands for 8787, or for a free port if that is taken
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    no_tls: bool = False
    # Only a service sets these. A service is also the only cluster that may start with no workers of its own.
    serving: bool = False
    host: str | None = None
    port: int = 0
    dashboard_host: str | None = None
    dashboard_prefix: str | None = None

    def __post_init__(self) -> None:
        self._check_place()
        self._check_queue()
        self._check_ports()
        self._check_prefix()
        self._check_tls()

    def _check_place(self) -> None:
        places = self._given_flags("workers", "scheduler", "scheduler_file", "cluster")
        if len(places) > 1:
            raise InputError(f"{' and '.join(places)} each say where to run. Choose one.")
        serves_without_workers = self.serving and self.workers == 0
        if self.workers is not None and not serves_without_workers:
            core_count(self.workers)  # This refuses anything but a positive whole number.

    def _check_queue(self) -> None:
        if self.cluster is None:
            if self.no_tls:
                raise InputError("--no-tls goes with --cluster.")
            if self.max_jobs is not None:
                raise InputError("--max-jobs goes with --cluster.")
        elif self.cluster not in QUEUES:
            raise InputError(f"--cluster: there is no queue system {self.cluster!r}. {suggest(self.cluster, QUEUES)}")
        if self.max_jobs is not None and self.max_jobs < 1:
            raise InputError(f"--max-jobs should be at least 1, not {self.max_jobs}.")

    def _check_ports(self) -> None:
        if self.joins and self.dashboard_port is not None:
            place = self._given_flags("scheduler", "scheduler_file")[0]
            raise InputError(f"--dashboard-port does not go with {place}: that scheduler has its own dashboard.")
        for flag, port in (("--port", self.port), ("--dashboard-port", self.dashboard_port)):
            if port is not None and not 0 <= port <= 65535:
                raise InputError(f"{flag} should be from 0 to 65535, not {port}.")

    def _check_prefix(self) -> None:
        """Dask makes a regular expression of the prefix, and a browser would resolve dots in it."""
        prefix = self.dashboard_prefix
        if prefix and not re.fullmatch(r"/?([\w@~-][\w@~.-]*(/|\Z))*", prefix, re.ASCII):
            raise InputError(f"--dashboard-prefix should be a plain path, such as /group/nenkf, not {prefix!r}.")

    def _check_tls(self) -> None:
        file_flags = self._given_flags("tls_ca_file", "tls_cert", "tls_key")
        if not file_flags:
            return
        if self.no_tls:
            raise InputError(f"--no-tls and {file_flags[0]} contradict each other. Choose one.")
        if not (self.tls_ca_file and self.tls_cert):
            raise InputError("TLS needs --tls-ca-file and --tls-cert, and --tls-key unless the key is in the latter.")

    def _given_flags(self, *names: str) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name in names if getattr(self, name) is not None]

    @property
    def joins(self) -> bool:
        return self.scheduler is not None or self.scheduler_file is not None

    @property
    def is_elsewhere(self) -> bool:
        """Tell whether the workers may be on other hosts, or have other software than this process."""
        return self.joins or self.cluster is not None


def scheduler_settings(options: ClusterOptions) -> dict[str, bool]:
    """Return Dask's settings for our own scheduler. A service's workers must not take on each other's tasks."""
    return {"distributed.scheduler.work-stealing": False} if options.serving else {}


def core_count(workers: int | None) -> int:
    """Return the checked number of ``workers``. None stands for all the cores that this process may use."""
    if workers is None:
        from dask.system import CPU_COUNT

        return CPU_COUNT
    if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
        raise InputError(f"--workers should be at least 1, not {workers!r}.")
    return int(workers)
