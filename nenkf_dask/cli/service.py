"""The command that runs the service, and the commands that talk to it."""

import json
import shlex
import sys
import threading
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nenkf_dask.cli import options
from nenkf_dask.cli.experiments import read_plan
from nenkf_dask.clusters.options import LOOPBACK, RECONNECT_SECONDS, ClusterOptions
from nenkf_dask.errors import InputError, RunError, StoppedError
from nenkf_dask.locations import local_path
from nenkf_dask.service import requests
from nenkf_dask.service.names import require_name

# A client of the service only joins a scheduler, so it lacks the flags that start a cluster.
_client_flags = options.cluster_flags("workers", "cluster", "max_jobs", "no_tls", "dashboard_port")
_JobName = Annotated[str, Argument(metavar="NAME", help="The job.", show_default=False)]


@options.cluster_flags("scheduler", "scheduler_file", serving=True)
def serve(
    cluster: ClusterOptions,
    results: Annotated[Path, options.store_option("DIR", "The folder of the jobs' stores.")],
    port: Annotated[int, Option("--port", metavar="PORT", help="The scheduler's port; 0 for a free one.")] = 8786,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help=f"Where the scheduler listens. [default: {LOOPBACK}]")
    ] = None,
    dashboard_host: Annotated[str, Option(metavar="ADDRESS", help="Where the dashboard listens.")] = LOOPBACK,
    max_active: Annotated[
        int | None, Option(metavar="N", min=1, help="The most jobs at a time; further ones wait. [default: no limit]")
    ] = None,
    dashboard_prefix: Annotated[
        str | None, Option(metavar="PATH", help="Serve the dashboard under this path, as a proxy may need.")
    ] = None,
) -> None:
    """Run submitted jobs until stopped. With --workers 0, only on those that you start with nenkf worker."""
    cluster = replace(cluster, host=host, port=port, dashboard_host=dashboard_host, dashboard_prefix=dashboard_prefix)
    from nenkf_dask.cli.sessions import stop_on_signals
    from nenkf_dask.clusters.connection import connect
    from nenkf_dask.clusters.doorkeeper import keeping_door
    from nenkf_dask.clusters.network import exposure_warnings
    from nenkf_dask.service.directory import listed
    from nenkf_dask.service.gateway import serving
    from nenkf_dask.store.files import require_writable
    from nenkf_dask.views.live import install_page, show_service
    from nenkf_dask.views.terminal import Terminal

    require_writable(results / "NAME.zarr")
    say = Terminal(True).say
    stop = threading.Event()
    with stop_on_signals(stop), connect(cluster) as client, keeping_door(client, say):
        try:
            results.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{results} cannot be made: {error.strerror}.") from None
        page = install_page(client)
        address = client.scheduler.address  # type: ignore[union-attr]
        with serving(client, results, say, max_active) as service, listed(address, results, cluster):
            token_link = show_service(client, service)
            for warning in exposure_warnings(client):
                say(warning)
            say(f"Dashboard: {page or client.dashboard_link}")
            if token_link:
                say(f"To download stores, cancel jobs and change priorities there: {token_link}")
            print(address, flush=True)
            say("Serving. Submit with: nenkf submit FILE")
            while not stop.wait(0.5):
                if client.status != "running" and not stop.wait(RECONNECT_SECONDS) and client.status != "running":
                    raise RunError("The scheduler was shut down. Run the same command again to continue the jobs.")
    say("Stopped. Run the same command again to continue the unfinished jobs.")


@_client_flags
def submit(
    cluster: ClusterOptions,
    files: Annotated[list[Path], options.path_argument("FILE...", "The experiments, as TOML files.")],
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="The job writes NAME.zarr. [default: the file's name]")
    ] = None,
    assignments: options.Assignments = None,
    pack: options.Pack = "1",
    priority: Annotated[
        float, Option(metavar="WEIGHT", help="A job of priority 2 gets twice the workers of one of priority 1.")
    ] = 1.0,
    wait: Annotated[bool, Option("--wait", help="Show the progress, and then each job's answer.")] = False,
) -> None:
    """Hand experiments to the service, and print their stores' paths. The same command continues a cancelled job."""
    from nenkf_dask.scheduling.packing import parse_pack

    checked_pack = parse_pack(pack)
    requests.checked_priority(priority)
    files_by_job = _files_by_job(files, name)
    with requests.service_client(cluster) as service:
        plans = {}
        for job, file in files_by_job.items():
            edition = service.request("edition", job)
            try:
                with service.trials():
                    plans[job] = read_plan(file, assignments, edition)
            except InputError as error:
                if len(files) == 1:
                    raise
                raise InputError(f"{file}: {error}\nNothing was submitted.", key=error.key) from None
        for job, plan in plans.items():
            print(service.submit(job, plan, checked_pack, priority), flush=True)
            print(f"Submitted {job}. Follow it with nenkf jobs, or on the service's dashboard.", file=sys.stderr)
        if wait:
            _wait(service, list(plans), _address_flags(cluster))


def _files_by_job(files: list[Path], name: str | None) -> dict[str, Path]:
    if name is not None and len(files) > 1:
        raise InputError("--name names one job. Leave it out, or submit one file at a time.")
    by_job: dict[str, Path] = {}
    for file in files:
        job = file.stem if name is None else name
        require_name(job)
        if job in by_job:
            raise InputError(f"{by_job[job]} and {file} would both be the job {job!r}. Submit one with another --name.")
        by_job[job] = file
    return by_job


def _address_flags(cluster: ClusterOptions) -> list[str]:
    """Return the flags with which another command reaches the same service."""
    names = ("scheduler", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")
    given = {name: getattr(cluster, name) for name in names if getattr(cluster, name)}
    return [word for name, value in given.items() for word in (f"--{name.replace('_', '-')}", str(value))]


def _wait(service: requests.ServiceClient, names: list[str], where: list[str]) -> None:
    """Follow the jobs, and give their answers. Standard output is kept for the stores' paths, which scripts read."""
    from nenkf_dask.views.terminal import Terminal, printable

    ended = []
    try:
        for name in names:
            with Terminal(True).watching(name) as watch:
                ended.append(service.wait(name, watch))
            if ended[-1]["state"] == "finished":
                print(printable(service.request("answer", name)), file=sys.stderr)
                command = shlex.join(["nenkf", "fetch", name, "--out", f"{name}.zarr", *where])
                print(printable(f"Copy its store here with: {command}"), file=sys.stderr)
    except KeyboardInterrupt:
        raise StoppedError("No longer waiting. The jobs go on, and nenkf cancel stops one.") from None
    requests.require_finished(ended)


@_client_flags
def jobs(
    cluster: ClusterOptions, as_json: Annotated[bool, Option("--json", help="Print the list as JSON.")] = False
) -> None:
    """List the service's jobs."""
    listing = requests.request(cluster, "jobs")
    if as_json:
        print(json.dumps(listing, indent=2))
        return
    from nenkf_dask.views.terminal import describe, printable

    width = max((len(job["name"]) for job in listing), default=0)
    for job in listing:
        progress = requests.progress_of(job)
        line = f"{job['name']:{width}}  {progress.state:9}  {describe(progress)}  {progress.message}"
        print(printable(line).rstrip())
    if not listing:
        print("There are no jobs.", file=sys.stderr)


@_client_flags
def cancel(cluster: ClusterOptions, name: _JobName) -> None:
    """Stop a job of the service. Its store keeps what is finished."""
    progress = requests.request(cluster, "cancel", name)
    percent = int(100 * progress["fraction"])
    print(f"Cancelled {name} at {percent}%. Submit it again to continue.", file=sys.stderr)


@_client_flags
def fetch(
    cluster: ClusterOptions,
    name: _JobName,
    out: Annotated[Path, options.store_option("STORE", "Where to put the copy.")],
    overwrite: Annotated[bool, Option("--overwrite", help="Replace STORE if it exists.")] = False,
) -> None:
    """Copy a job's store from the service, also while the job runs."""
    from nenkf_dask.views.terminal import printable

    try:
        with requests.service_client(cluster) as service:
            job = service.fetch(name, out, overwrite)
    except KeyboardInterrupt:
        raise StoppedError(f"Stopped. Nothing was written to {out}.") from None
    print(printable(f"Wrote {out}. {requests.unfinished_note(job)}".rstrip()), file=sys.stderr)


@_client_flags
def logs(
    cluster: ClusterOptions,
    name: Annotated[
        str, Argument(metavar="NAME|STORE", help="A job of the service, or a store's path.", show_default=False)
    ],
) -> None:
    """Print what happened to a job, and the logs of its failed runs."""
    from nenkf_dask.service.logs import logs_in
    from nenkf_dask.store.metadata import is_store
    from nenkf_dask.views.terminal import printable

    looks_like_path = Path(name).name != name or name.startswith(".") or name.endswith(".zarr")
    if not cluster.joins and (looks_like_path or is_store(local_path(name))):
        found = logs_in(local_path(name))
    else:
        found = requests.request(cluster, "logs", name)
    for text in (*found["history"], *found["failed_runs"]):
        print(printable(text))
    if not found["failed_runs"]:
        print("No run has failed.", file=sys.stderr)
