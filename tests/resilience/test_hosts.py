"""A job on several hosts has the bits of one machine, and the hosts' links fail as the other tests suppose."""

import socket
import sys
from pathlib import Path

import psutil
from leftovers import assert_all_end
from resilience.hosts import Network, Site
from resilience.rig import Paced, assert_consistent, undisturbed, until

_CALLER = """
import socket, sys
for address in sys.argv[1:]:
    try:
        socket.create_connection((address, 9), timeout=0.5)
    except OSError as error:
        print(type(error).__name__)
"""


def test_a_job_on_several_hosts_has_the_bits_of_one_machine(tmp_path, network, client):
    paced = Paced(tmp_path)
    paced.hurry()
    site = Site(network, nodes=2)
    store = site.submit(paced.files["nested"])
    assert site.wait("nested")["state"] == "finished", site.service.output
    assert_consistent(store, undisturbed("nested", client), finished=True)


def reached(caller, *hosts):
    """Say which of the hosts answer. Nothing listens on them, so an answer is a refusal, and a cut is silence."""
    process = caller.start(sys.executable, "-c", _CALLER, *(host.address for host in hosts))
    assert process.exit_code() == 0, process.output
    return [{"ConnectionRefusedError": True, "TimeoutError": False}[word] for word in process.output.split()]


def test_cuts_are_silent_and_heal(network):
    first, second, third = map(network.add, ("first", "second", "third"))
    network.cut(second)
    assert reached(first, second, third) == [False, True]
    network.heal(second)
    network.cut_between(first, third)
    assert reached(first, second, third) == [True, False]
    assert reached(second, first, third) == [True, True]
    network.heal_between(first, third)
    assert reached(third, first, second) == [True, True]


def test_a_host_is_apart_from_the_machine_and_leaves_nothing(tmp_path, network):
    before = socket.gethostname(), socket.if_nameindex()
    with Network(tmp_path / "other") as other:
        host = other.add("node")
        shell = host.start("sh", "-c", "setsid sleep 600 & hostname; echo $HOME $TMPDIR; ip route; echo end; wait")
        shell.says("end")
        name, folders, *routes, _ = shell.output.splitlines()
        assert name == host.name
        assert all(Path(folder).is_relative_to(tmp_path / "other") for folder in folders.split())
        assert [route.split()[0] for route in routes] == ["10.77.0.0/24"]
        assert (socket.gethostname(), socket.if_nameindex()) == before
        processes = host.namespace.processes()
        assert len(processes) == 2
        host.freeze()
        until(lambda: all(process.status() == psutil.STATUS_STOPPED for process in processes))
    assert_all_end({host.namespace.pid, *(process.pid for process in processes)})
