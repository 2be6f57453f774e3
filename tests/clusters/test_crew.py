"""What ``nenkf worker`` and the service refuse, and that no worker outlives the command."""

import asyncio
import signal
import sys
from contextlib import asynccontextmanager
from types import SimpleNamespace

import psutil
import pytest
from clusters.certificates import make_certificate
from distributed import Client, Scheduler, Status, Worker
from leftovers import assert_all_end
from resilience.rig import free_port, until
from support import complete, nenkf_here

from nenkf_dask import InputError
from nenkf_dask.clusters import crew, doorkeeper, service_link, tls
from nenkf_dask.clusters.options import ClusterOptions

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
OTHER_PYTHON = SimpleNamespace(version_info=(3, 7, 0))
THIS_PYTHON = f"3.{sys.version_info.minor}"


@asynccontextmanager
async def guarded_scheduler(port=0, **options):
    """Yield a scheduler with the service's doorkeeper, and the lines of its log."""
    lines = []
    async with Scheduler(port=port, dashboard=False, **LOCAL, **options) as scheduler:
        await doorkeeper.Doorkeeper(scheduler, lines.append).install()
        yield scheduler, lines


async def first_words(address, **files):
    """Return the error with which a link to this address ends, or else the first thing that it says."""
    said = asyncio.Queue()
    link = service_link.ServiceLink(ClusterOptions(scheduler=address, **files))
    opening = asyncio.create_task(link.open(said.put_nowait))
    saying = asyncio.create_task(said.get())
    await asyncio.wait([opening, saying], return_when=asyncio.FIRST_COMPLETED)
    if not opening.done():
        return saying.result()
    assert isinstance(opening.exception(), InputError)
    return f"Error: {opening.exception()}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("127.0.0.1", "is not a scheduler's address"),
        ("http://127.0.0.1:{port}", "is not a scheduler's address"),
        ("ssh://127.0.0.1:{port}", "should begin with tcp:// or tls://"),
        ("tls://127.0.0.1:{port}", "needs a certificate"),
        ("tls://127.0.0.1:{port} --tls-ca-file no.pem --tls-cert no.pem", "no.pem cannot be read"),
        ("127.0.0.1:{port} --workers 0", "should be at least 1"),
        ("127.0.0.1:{port} --ports 9000", "should be a range"),
        ("127.0.0.1:{port} --ports 9000:9002 --workers 2", "4 are needed"),
    ],
)
def test_bad_flags_are_refused(arguments, message):
    done = nenkf_here("worker", *arguments.format(port=free_port()).split())
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("sys", OTHER_PYTHON, f"has Python {THIS_PYTHON}, and this host has 3.7."),
        ("__version__", "0.0.1", f"has nenkf-dask {doorkeeper.__version__}, and this host has 0.0.1."),
    ],
)
def test_a_service_of_another_version_is_refused(monkeypatch, name, value, message):
    monkeypatch.setattr(service_link, name, value)

    async def attempt():
        async with guarded_scheduler() as (scheduler, _):
            words = await first_words(scheduler.address)
            assert words.startswith(f"Error: The service at {scheduler.address} {message}")

    complete(attempt())


def test_each_fault_of_tls_is_named(tmp_path):
    def files(authority, own):
        return {"tls_ca_file": authority / "cert.pem", "tls_cert": own / "cert.pem", "tls_key": own / "key.pem"}

    ours = tmp_path / "ours"
    other = tmp_path / "other"
    make_certificate(ours)
    make_certificate(other)

    async def attempt():
        security = tls.security_of(ClusterOptions(**files(ours, ours)))
        async with guarded_scheduler(security=security, protocol="tls") as (scheduler, _):
            assert "is not trusted here" in await first_words(scheduler.address, **files(other, ours))
            assert "this worker's certificate" in await first_words(scheduler.address, **files(ours, other))
            assert "whether it needs TLS" in await first_words(f"tcp://127.0.0.1:{scheduler.port}")
        async with guarded_scheduler() as (scheduler, _):
            assert "does not use TLS" in await first_words(f"tls://127.0.0.1:{scheduler.port}", **files(ours, ours))

    complete(attempt())


def test_the_service_logs_who_comes_and_goes_and_turns_another_python_away(monkeypatch):
    async def attempt():
        async with guarded_scheduler() as (scheduler, lines):
            async with Worker(scheduler.address, **LOCAL) as lost, Worker(scheduler.address, **LOCAL) as dismissed:
                with pytest.raises(RuntimeError) as twin:
                    await Worker(scheduler.address, contact_address=lost.address, **LOCAL)
                assert "still has a worker at" in str(twin.value.__cause__)
                scheduler.log_event(doorkeeper.DISMISSED, [dismissed.address])
                expected = [f"The worker {lost.address} has joined", f"The worker {dismissed.address} has joined"]
                expected.append(f"The worker {lost.address} is lost")
            while scheduler.workers:
                await asyncio.sleep(0.01)
            assert [line.partition(". ")[0] for line in lines] == expected

            monkeypatch.setattr(doorkeeper, "sys", OTHER_PYTHON)
            with pytest.raises(RuntimeError) as stranger:
                await Worker(scheduler.address, **LOCAL)
            assert lines[-1].endswith(f"is turned away: it has Python {THIS_PYTHON}, and the service has 3.7.")
            assert lines[-1] in str(stranger.value.__cause__)

    complete(attempt())


def test_a_nanny_that_is_closing_starts_no_worker():
    async def attempt():
        async with guarded_scheduler() as (scheduler, _):
            nanny = crew._CrewNanny(scheduler.address, **LOCAL)
            nanny.close_gracefully()
            assert await nanny.instantiate() == Status.closing_gracefully
            assert nanny.process is None
            await nanny.close()

    complete(attempt())


def test_workers_stay_on_loopback_and_end_with_a_killed_command_though_they_hold_the_gil(start, tmp_path):
    def hold_the_gil():
        import ctypes

        (tmp_path / "held").touch()
        ctypes.PyDLL(None).sleep(600)

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    command = start.brisk("worker", address, "--workers", 2)

    async def attempt():
        async with (
            guarded_scheduler(port) as (scheduler, _),
            Client(address, asynchronous=True, set_as_default=False) as client,
        ):
            await asyncio.to_thread(command.says, "with 2 workers on 127.0.0.1")
            assert [worker.nthreads for worker in scheduler.workers.values()] == [1, 1]
            command.assert_on_loopback(at_least=4)
            assert "Warning" not in command.output
            call = client.submit(hold_the_gil)
            await asyncio.to_thread(until, (tmp_path / "held").exists)
            processes = {child.pid for child in psutil.Process(command.pid).children(recursive=True)}
            command.popen.send_signal(signal.SIGKILL)
            await asyncio.to_thread(assert_all_end, processes)
            call.release()

    complete(attempt())
