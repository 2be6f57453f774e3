"""Test hosts on one machine, whose links can be cut, and a service that is spread over them.

Each host is a network namespace, which a veth pair joins to a bridge in one more namespace. No route leads anywhere
else, and the machine's own network is not touched. The namespaces have no names that could clash or be left behind:
each lasts as long as a process that waits for this one to end. The hosts share the machine's files and its clock.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import traceback
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

import psutil
import pytest
from resilience.rig import BRISK, DASK, Process, until
from support import NENKF, ROOT, nenkf_here

_NOBODYS_MAC = "02:00:00:00:ff:ff"
_AGENT = "import sys; from resilience.hosts import answer_calls; answer_calls(int(sys.argv[1]))"


class NoNamespacesError(Exception):
    """This machine lacks the tools for network namespaces, or does not let this user make them."""


class _Namespace:
    """A network and a host name of their own."""

    def __init__(self):
        command = ["unshare", "--net", "--uts", "sh", "-c", "echo ready && exec cat"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        try:
            self._holder = subprocess.Popen(command, text=True, start_new_session=True, **pipes)
        except FileNotFoundError as error:
            raise NoNamespacesError(str(error)) from None
        answer = self._holder.stdout.readline().strip()
        if answer != "ready":
            self.close()
            raise NoNamespacesError(answer)
        self.pid = self._holder.pid
        self.prefix = ["nsenter", "--target", str(self.pid), "--net", "--uts"]

    def run(self, *command):
        done = subprocess.run([*self.prefix, *command], capture_output=True, text=True, check=False)
        if done.returncode:
            raise OSError(f"{' '.join(command)} failed: {done.stderr.strip()}")

    def ip(self, arguments):
        self.run("ip", *arguments.split())

    def processes(self):
        """Return what was started in the namespace, with the descendants that have left their parents."""
        identity = os.readlink(f"/proc/{self.pid}/ns/net")
        found = []
        for pid in psutil.pids():
            with suppress(OSError, psutil.NoSuchProcess):
                if pid != self.pid and os.readlink(f"/proc/{pid}/ns/net") == identity:
                    found.append(psutil.Process(pid))
        return found

    def close(self):
        self._holder.communicate()


def signal_all(processes, number):
    """Send a signal to those of the processes that are still there."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def answer_calls(descriptor):
    """Call the functions that arrive on a connection, until it closes. This is the far side of :meth:`Host.call`."""
    connection = Connection(descriptor)
    with suppress(EOFError):
        while True:
            function, arguments = connection.recv()
            try:
                connection.send((function(*arguments), None))
            except Exception:
                connection.send((None, traceback.format_exc()))


class Host:
    """A host with its own name, address, HOME and TMPDIR. Its commands start in its HOME."""

    def __init__(self, name, number, folder):
        self.name = name
        self.address = f"10.77.0.{number}"
        self.mac = f"02:00:00:00:00:{number:02x}"
        self.bridge_port = f"port{number}"
        self.home = folder / "home"
        self.home.mkdir(parents=True)
        (folder / "tmp").mkdir()
        self._environment = {
            "HOME": str(self.home),
            "TMPDIR": str(folder / "tmp"),
            "XDG_STATE_HOME": str(self.home / "state"),
        }
        self._started = []
        self._agent = None
        self._agent_lock = threading.Lock()
        self.namespace = _Namespace()

    def start(self, *command, env=None, pass_fds=()):
        """Start a command on the host, and return its :class:`Process`."""
        env = self._environment | (env or {})
        process = Process(*self.namespace.prefix, *command, env=env, cwd=self.home, pass_fds=pass_fds)
        self._started.append(process)
        return process

    def call(self, function, *arguments):
        """Return what an importable function gives on the host. One process serves all calls, which spares starts."""
        with self._agent_lock:
            if self._agent is None:
                self._agent, far_end = Pipe()
                with far_end:
                    env = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
                    self.start(sys.executable, "-c", _AGENT, far_end.fileno(), env=env, pass_fds=[far_end.fileno()])
            self._agent.send((function, arguments))
            result, failure = self._agent.recv()
        assert failure is None, f"On {self.name}: {failure}"
        return result

    def freeze(self):
        """Stop all of the host's processes. Its kernel goes on acknowledging packets."""
        signal_all(self.namespace.processes(), signal.SIGSTOP)

    def thaw(self):
        signal_all(self.namespace.processes(), signal.SIGCONT)

    def kill_all(self):
        """Kill all of the host's processes, frozen or not. The host itself stays."""

        def none_is_left():
            left = self.namespace.processes()
            signal_all(left, signal.SIGKILL)
            return not left

        for process in self._started:
            process.kill()
        self._started.clear()
        until(none_is_left, f"{self.name} still has processes.")
        self._agent = None

    def close(self):
        self.kill_all()
        self.namespace.close()


class Network:
    """Hosts on one bridge. A cut is silent: packets are lost, and nobody is told."""

    def __init__(self, folder):
        self._folder = folder
        self._hosts = []
        with ExitStack() as stack:
            self._switch = _Namespace()
            stack.callback(self._switch.close)
            try:
                self._switch.ip("link add name switch up type bridge")
            except OSError as error:
                raise NoNamespacesError(str(error)) from None
            self._stack = stack.pop_all()

    def add(self, name):
        """Make a host, whose name is ``name`` with this process's number after it."""
        host = Host(f"{name}-{os.getpid()}", len(self._hosts) + 1, self._folder / name)
        self._stack.callback(host.close)
        far_end = f"name eth0 address {host.mac} netns {host.namespace.pid}"
        self._switch.ip(f"link add name {host.bridge_port} up master switch type veth peer {far_end}")
        host.namespace.run("hostname", host.name)
        host.namespace.ip(f"address add {host.address}/24 dev eth0")
        host.namespace.ip("link set lo up")
        host.namespace.ip("link set eth0 up")
        # Without permanent neighbours, a lookup that fails during a cut would give "No route to host".
        for other in self._hosts:
            self.heal_between(host, other)
        self._hosts.append(host)
        return host

    def cut(self, host):
        """Lose all packets to and from a host."""
        self._switch.ip(f"link set {host.bridge_port} nomaster")

    def heal(self, host):
        self._switch.ip(f"link set {host.bridge_port} master switch")

    def cut_between(self, one, other):
        """Lose the packets between two hosts, both of which still reach the others."""
        _send_to(one, other, _NOBODYS_MAC)
        _send_to(other, one, _NOBODYS_MAC)

    def heal_between(self, one, other):
        _send_to(one, other, other.mac)
        _send_to(other, one, one.mac)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._stack.close()


def _send_to(sender, receiver, mac):
    sender.namespace.ip(f"neighbour replace {receiver.address} lladdr {mac} nud permanent dev eth0")


@pytest.fixture
def network(tmp_path):
    """A network with no hosts yet. The test is skipped where there can be none."""
    try:
        made = Network(tmp_path / "hosts")
    except NoNamespacesError as error:
        pytest.skip(f"Network namespaces cannot be made here: {error}")
    with made:
        yield made


class Site:
    """A service on the host ``head``, a Dask worker on each of the ``nodes``, and a user on the host ``login``.

    The service has the shorter pauses of ``brisk.py``, unless ``brisk`` is false.
    """

    def __init__(self, network, nodes, brisk=True):
        self.head = network.add("head")
        self.login = network.add("login")
        self.nodes = [network.add(f"node{number}") for number in range(1, nodes + 1)]
        self.address = f"tcp://{self.head.address}:8786"
        self.results = self.head.home / "results"
        flags = "--results", self.results, "--workers", 0, "--host", self.head.address, "--dashboard-port", 0
        self.service = self.head.start(*(BRISK if brisk else NENKF), "serve", *flags)
        self.workers = {}  # the process of each node's ``dask worker``, which is the worker's nanny
        self.service.says("Serving")
        for node in self.nodes:
            self.start_worker(node)
        for worker in self.workers.values():
            worker.says("Registered to")

    def start_worker(self, node, env=None):
        """Start a worker on a node, in the place of all that runs there. It takes some seconds to join."""
        node.kill_all()
        env = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False", **(env or {})}
        flags = "--host", node.address, "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--memory-limit", 0
        self.workers[node] = node.start(*DASK, "worker", self.address, "--nthreads", 1, *flags, env=env)
        return self.workers[node]

    def worker_alone(self, node):
        """Return the process of a node's worker, without its nanny. The list is empty while there is none."""
        with suppress(psutil.NoSuchProcess):
            children = psutil.Process(self.workers[node].pid).children()
            return [child for child in children if "--multiprocessing-fork" in child.cmdline()]
        return []

    def nenkf(self, *arguments):
        """Give the service a command from the login host, and return what it prints."""
        done = self.login.call(nenkf_here, *arguments, "--scheduler", self.address)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, file, *flags):
        """Submit an experiment, and return the path of its store."""
        return Path(self.nenkf("submit", file, *flags).strip())

    def jobs(self):
        """Return the jobs by name, each as ``nenkf jobs --json`` lists it."""
        return {job["name"]: job for job in json.loads(self.nenkf("jobs", "--json"))}

    def wait(self, name):
        """Wait until a job has ended, in whichever way, and return it."""
        until(lambda: self.jobs()[name]["state"] not in ("waiting", "running"), lambda: self.service.output)
        return self.jobs()[name]
