"""A cluster whose workers are jobs in a batch queue.

The jobs are described by dask-jobqueue's configuration, the user's ``jobqueue.yaml``. Below, ``settings`` is the
section of that file for one queue system.
"""

import ipaddress
import math
import os
import shlex
import shutil
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, Security

from nenkf_dask.clusters import network, tls
from nenkf_dask.clusters.autoscaler import QueueAutoscaler
from nenkf_dask.clusters.logs import quiet_logs
from nenkf_dask.clusters.options import LOOPBACK, MAX_JOBS, ClusterOptions, scheduler_settings
from nenkf_dask.errors import InputError

# YAML reads 1:00 as 60, and 1:00:00 as 3600. PBS and SGE rightly take those for seconds. To LSF, 1:00 is an hour.
_LEAST_UNCLEAR_WALLTIME = {"slurm": 60, "lsf": 3600}
_HOUR = 3600


@contextmanager
def queue_client(options: ClusterOptions) -> Iterator[Client]:
    """Yield a client of a scheduler in this process. Worker jobs are submitted as the work calls for them."""
    queue = str(options.cluster)
    cluster_class = _cluster_class(queue)
    security = tls.security_of(options)
    settings = _queue_settings(queue)
    with quiet_logs(), dask.config.set(scheduler_settings(options)), ExitStack() as stack:
        if not (security.require_encryption or options.no_tls):
            if options.serving:
                raise InputError("A service's clients need its certificate: give --tls-ca-file, --tls-cert, --tls-key.")
            security = stack.enter_context(tls.temporary_security(settings.get("shared-temp-directory")))
        cluster = stack.enter_context(_start_cluster(cluster_class, options, settings, security))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        job_options = cluster.new_spec["options"] | _job_options(settings, security)
        max_jobs = options.max_jobs or MAX_JOBS
        autoscaler = QueueAutoscaler(client, cluster_class.job_cls, job_options, max_jobs, patient=options.serving)
        stack.callback(client.sync, autoscaler.close)
        client.sync(autoscaler.start)
        yield client


def _cluster_class(queue: str) -> Any:
    """Return dask-jobqueue's class for a queue system, provided that jobs can be submitted from this machine."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(f"--cluster needs dask-jobqueue. {tls.INSTALL_ADVICE}") from None
    cluster_class = getattr(dask_jobqueue, f"{queue.upper()}Cluster")
    command = cluster_class.job_cls.submit_command
    if not shutil.which(command):
        raise InputError(
            f"--cluster {queue} submits jobs with {command}, which is not on the PATH. Run on a login node."
        )
    return cluster_class


def _queue_settings(queue: str) -> dict[str, Any]:
    settings = {name.replace("_", "-"): value for name, value in dask.config.get(f"jobqueue.{queue}").items()}
    if not (settings.get("cores") and settings.get("memory")):
        raise InputError(
            f"--cluster {queue} needs the size of a worker job. Set jobqueue.{queue}.cores and jobqueue.{queue}.memory "
            "in ~/.config/dask/jobqueue.yaml."
        )
    _require_clear_walltime(queue, settings.get("walltime"))
    return settings


def _require_clear_walltime(queue: str, walltime: object) -> None:
    """Warn of a number that may have been written as a time, which the queue would take for 60 times as long.

    One that looks like hours is refused. As minutes it would be 60 hours or more.
    """
    if not isinstance(walltime, int) or walltime < _LEAST_UNCLEAR_WALLTIME.get(queue, math.inf):
        return
    doubt = (
        f"jobqueue.{queue}.walltime is the number {walltime}, which the queue would take for minutes. YAML makes "
        f'seconds of a time without quotes. Put it in quotes, as in "12:00:00", or "{walltime}" for minutes.'
    )
    if walltime >= _HOUR and walltime % (_HOUR // 4) == 0:
        raise InputError(doubt)
    print(f"Warning: {doubt}", file=sys.stderr)


def _start_cluster(cluster_class: Any, options: ClusterOptions, settings: dict[str, Any], security: Security) -> Any:
    """Start the scheduler, with no jobs yet."""
    scheduler_options = _scheduler_options(options, settings)
    try:
        return cluster_class(
            # The default is a process for each core, because a model in Python holds the GIL.
            processes=settings.get("processes") or settings["cores"],
            security=security,
            protocol="tls://" if security.require_encryption else "tcp://",
            scheduler_options=scheduler_options,
            silence_logs=False,
        )
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The configuration jobqueue.{options.cluster} does not work: {error}") from error


def _scheduler_options(options: ClusterOptions, settings: dict[str, Any]) -> dict[str, Any]:
    configured = settings.get("scheduler-options") or {}
    arguments = {name.replace("-", "_"): value for name, value in configured.items()}
    if options.dashboard_port is not None or options.dashboard_host or "dashboard_address" not in arguments:
        arguments["dashboard_address"] = network.dashboard_address(options)
    if options.dashboard_prefix:
        arguments["http_prefix"] = network.dashboard_prefix(options)
    if options.host:
        arguments["host"] = options.host
        arguments["interface"] = None
    elif not (arguments.get("host") or arguments.get("interface") or settings.get("interface")):
        arguments["host"] = _address_of_this_machine()
    if options.port:
        arguments["port"] = options.port
    return arguments


def _address_of_this_machine() -> str:
    """Return the address that this machine's name stands for. It warns if the workers' nodes cannot reach that."""
    try:
        address = socket.gethostbyname(socket.gethostname())
    except OSError:
        address = LOOPBACK
    if ipaddress.ip_address(address).is_loopback:
        print("Other nodes cannot reach this machine by its name. Set interface in jobqueue.yaml.", file=sys.stderr)
    return address


def _job_options(settings: dict[str, Any], security: Security) -> dict[str, Any]:
    """Say how a job starts its workers. dask-jobqueue pastes this into a shell script, so our paths are quoted here."""
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    # With a limit, Dask would pause a worker at 80% of its even share. The queue limits the whole job anyway.
    arguments += ["--memory-limit", "0"]
    if security.require_encryption:
        files = security.get_tls_config_for_role("worker")
        for name, flag in (("ca_file", "--tls-ca-file"), ("cert", "--tls-cert"), ("key", "--tls-key")):
            if files.get(name):
                arguments += [flag, shlex.quote(os.path.abspath(files[name]))]
    arguments += settings.get("worker-extra-args") or []
    return {
        "python": settings.get("python") or shlex.quote(sys.executable),
        "worker_extra_args": arguments,
        "security": None,
    }
