"""The command that runs the service, and the commands that talk to it."""

import json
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
from nenkf_dask.service import requests
from nenkf_dask.service.names import require_name

# A client of the service only joins a scheduler, so it lacks the flags that start a cluster.
_client_flags = options.cluster_flags("workers", "cluster", "max_jobs", "no_tls", "dashboard_port")


@options.cluster_flags("scheduler", "scheduler_file", serving=True)
def serve(
    cluster: ClusterOptions,
    results: Annotated[Path, options.store_option("DIR", "The folder of the jobs' stores.")],
    port: Annotated[int, Option("--port", metavar="PORT", help="The scheduler's port; 0 for a free one.")] = 8786,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help=f"Where the scheduler listens. [default: {LOOPBACK}]")
    ] = None,
    dashboard_host: Annotated[str, Option(metavar="ADDRESS", help="Where the dashboard listens.")] = LOOPBACK,
) -> None:
    """Run submitted jobs until stopped. With --workers 0, only on those that you start with nenkf worker."""
    cluster = replace(cluster, host=host, port=port, dashboard_host=dashboard_host)
    from nenkf_dask.cli.sessions import stop_on_signals
    from nenkf_dask.clusters.connection import connect
    from nenkf_dask.clusters.doorkeeper import keeping_door
    from nenkf_dask.clusters.network import exposure_warnings
    from nenkf_dask.service.directory import listed
    from nenkf_dask.service.server import serving
    from nenkf_dask.store.writer import require_writable
    from nenkf_dask.views.live import install_page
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
        with serving(client, results, say), listed(address, results, cluster):
            for warning in exposure_warnings(client):
                say(warning)
            say(f"Dashboard: {page or client.dashboard_link}")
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
    wait: Annotated[bool, Option("--wait", help="Show the progress, and return when the jobs have ended.")] = False,
) -> None:
    """Hand experiments to the service, and print their stores' paths. The same command continues a cancelled job."""
    from nenkf_dask.clusters.trial_workers import trials_on_workers
    from nenkf_dask.scheduling.packing import parse_pack

    checked_pack = parse_pack(pack)
    requests.checked_priority(priority)
    files_by_job = _files_by_job(files, name)
    with requests.service_client(cluster) as service:
        plans = {}
        for job, file in files_by_job.items():
            edition = service.request("edition", job)
            try:
                with trials_on_workers(service.trial_cluster):
                    plans[job] = read_plan(file, assignments, edition)
            except InputError as error:
                if len(files) == 1:
                    raise
                raise InputError(f"{file}: {error}\nNothing was submitted.", key=error.key) from None
        for job, plan in plans.items():
            print(service.submit(job, plan, checked_pack, priority), flush=True)
            print(f"Submitted {job}. Follow it with nenkf jobs, or on the service's dashboard.", file=sys.stderr)
        if wait:
            _wait(service, list(plans))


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


def _wait(service: requests.ServiceClient, names: list[str]) -> None:
    from nenkf_dask.views.terminal import Terminal

    ended = []
    try:
        for name in names:
            with Terminal(True).watching(name) as watch:
                ended.append(service.wait(name, watch))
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
def cancel(
    cluster: ClusterOptions, name: Annotated[str, Argument(metavar="NAME", help="The job.", show_default=False)]
) -> None:
    """Stop a job of the service. Its store keeps what is finished."""
    progress = requests.request(cluster, "cancel", name)
    percent = int(100 * progress["fraction"])
    print(f"Cancelled {name} at {percent}%. Submit it again to continue.", file=sys.stderr)
