"""The addresses that a cluster of ours listens on: whether they are free, and who else can reach them."""

import ipaddress
import socket
from collections.abc import Iterator

from distributed import Client

from nenkf_dask.clusters.options import LOOPBACK, ClusterOptions
from nenkf_dask.errors import InputError

DASHBOARD_PORT = 8787


def require_port(host: str, port: int, flag: str) -> None:
    """Refuse an address that cannot be listened on, and blame ``flag``. Port 0 tests the host alone."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except (OSError, TypeError) as error:
        cause = getattr(error.__context__ or error, "strerror", None) or error  # The outer error repeats the address.
        raise InputError(f"Cannot listen on {host}:{port}: {cause}. Choose another {flag}.") from None


def dashboard_address(options: ClusterOptions) -> str:
    """Say where the dashboard listens. A port that the user asked for has to be free."""
    host = options.dashboard_host or LOOPBACK
    require_port(host, 0, "--dashboard-host")
    require_port(host, options.dashboard_port or 0, "--dashboard-port")
    port = DASHBOARD_PORT if options.dashboard_port is None else options.dashboard_port
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def dashboard_prefix(options: ClusterOptions) -> str:
    """Return the path under which the dashboard's pages lie, as Dask takes it."""
    return "/" + (options.dashboard_prefix or "").strip("/")


def exposure_warnings(client: Client) -> Iterator[str]:
    """Yield a warning for each port of our own scheduler that other machines can use without a certificate."""
    scheduler = client.cluster.scheduler  # type: ignore[union-attr]
    host = scheduler.listener.bound_address[0]
    if not (scheduler.address.startswith("tls://") or ipaddress.ip_address(host).is_loopback):
        yield f"Warning: whoever reaches {host}:{scheduler.port} can run any code as you. The TLS options prevent that."
    server = scheduler.http_server
    if not ipaddress.ip_address(server.address).is_loopback:
        yield f"Warning: whoever reaches {server.address}:{server.port} can read the jobs, their results and the logs."
