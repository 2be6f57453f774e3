"""The command that lends this machine's cores to a service."""

import re
import threading
from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from nenkf_dask.cli import options
from nenkf_dask.clusters.options import ClusterOptions, core_count
from nenkf_dask.errors import InputError


@options.cluster_flags("scheduler", "scheduler_file", "cluster", "max_jobs", "no_tls", "dashboard_port")
def worker(
    cluster: ClusterOptions,
    address: Annotated[str, Argument(metavar="ADDRESS", help="What nenkf serve has printed.", show_default=False)],
    host: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Where the workers listen. [default: the address that leads to the service]"),
    ] = None,
    ports: Annotated[
        str | None, Option(metavar="FIRST:LAST", help="The ports to listen on, two for each worker. [default: any]")
    ] = None,
) -> None:
    """Work for a service until stopped. The workers come back after a cut link or a restart of the service."""
    from nenkf_dask.clusters.crew import Crew
    from nenkf_dask.clusters.forking import start_template
    from nenkf_dask.clusters.network import require_port
    from nenkf_dask.clusters.service_link import ServiceLink

    size = core_count(cluster.workers)
    link = ServiceLink(replace(cluster, workers=None, scheduler=address))
    if host is not None:
        require_port(host, 0, "--host")
    if ports is not None:
        _require_ports(ports, 2 * size)
    start_template("nenkf_dask.scheduling.template")  # It gets ready while this process does the slow imports below.
    from nenkf_dask.cli.sessions import stop_on_signals
    from nenkf_dask.views.terminal import Terminal

    say = Terminal(True).say
    stop = threading.Event()
    with stop_on_signals(stop):
        say(f"Looking for the service at {link.address}.")
        Crew(link, size, host, ports, say).work(stop)
    say("Stopped. The service's jobs go on with its other workers.")


def _require_ports(ports: str, needed: int) -> None:
    """Refuse anything but a range that holds the ports that are ``needed``."""
    match = re.fullmatch(r"([0-9]{1,5}):([0-9]{1,5})", ports)
    if not match or not 0 < int(match[1]) <= int(match[2]) <= 65535:
        raise InputError(f"--ports should be a range from 1 to 65535, such as 9000:9100, not {ports!r}.")
    if int(match[2]) - int(match[1]) + 1 < needed:
        raise InputError(f"--ports {ports} is too narrow. Each worker takes two ports, so {needed} are needed.")
