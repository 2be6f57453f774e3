"""The workers of ``nenkf worker`` come back by themselves, and their job ends as if they had never been away."""

import re
import signal
import sys

from leftovers import assert_all_end
from resilience.rig import BRISK, Paced, advance, assert_consistent, undisturbed, until
from support import nenkf_here

# A silent connection is given up after this time, which is the least that Dask allows.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}

# This has the service drop a worker, as a job does with one that is silent.
DROP = """
import asyncio, sys
from distributed.core import rpc

async def drop(service, worker):
    async with rpc(service) as scheduler:
        await scheduler.nenkf_drop_worker(address=worker)

asyncio.run(drop(*sys.argv[1:]))
"""


def listening(host):
    """Return the addresses on which a host's processes listen."""
    sockets = host.start("ss", "--listening", "--tcp", "--numeric", "--no-header")
    assert sockets.exit_code() == 0, sockets.output
    return [line.split()[3] for line in sockets.output.splitlines()]


def test_workers_come_back_after_a_cut_a_restart_and_being_dropped(tmp_path, network, client):
    paced = Paced(tmp_path)
    head = network.add("head")
    node = network.add("node")
    address = f"tcp://{head.address}:8786"
    store = head.home / "results" / "nested.zarr"
    serve = *BRISK, "serve", "--results", store.parent, "--workers", 0, "--host", head.address, "--dashboard-port", 0

    def joined(times):
        """Wait for so many lines in the service's log, and return the address of the latest worker."""
        found = until(lambda: re.findall(r"(\S+) has joined", service.output)[times - 1 :], lambda: crew.output)
        return found[0]

    # The workers are there before the service.
    crew = node.start(*BRISK, "worker", address, "--workers", 1, "--ports", "9000:9009", env=IMPATIENT)
    crew.says("Waiting for the service at .*: connection refused")
    service = head.start(*serve, env=IMPATIENT)
    service.says("Serving")
    assert head.call(nenkf_here, "submit", paced.files["nested"], "--scheduler", address).returncode == 0
    crew.says(f"Joined the service at {address} with 1 worker on {node.address}")
    advance([store], service, crew)
    assert "can run any code as you" in crew.output
    exposed = {each for each in listening(node) if not each.startswith("127.0.0.1:")}
    assert exposed == {f"{node.address}:9000", f"{node.address}:9001"}

    network.cut(node)
    reference = undisturbed("nested", client)
    crew.says("Lost the service")
    service.says(f"The worker {joined(1)} is lost. The service now has 0")
    network.heal(node)
    joined(2)
    advance([store], service, crew)

    service.popen.terminate()
    assert service.exit_code() == 0
    service = head.start(*serve)
    first = joined(1)
    advance([store], service, crew)

    assert head.start(sys.executable, "-c", DROP, address, first).exit_code() == 0
    joined(2)
    paced.hurry()
    until(lambda: "finished" in head.call(nenkf_here, "jobs", "--scheduler", address).stdout, lambda: service.output)
    assert_consistent(store, reference, finished=True)
    assert len(re.findall("Lost the service", crew.output)) == 2
    assert len(re.findall("Joined the service", crew.output)) == 3

    processes = {process.pid for process in node.namespace.processes()}
    crew.signal_group(signal.SIGINT)
    assert crew.exit_code() == 0
    assert_all_end(processes)
    assert crew.output.endswith("Stopped. The service's jobs go on with its other workers.\n")
    assert "Traceback" not in crew.output + service.output
