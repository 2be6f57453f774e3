"""The page of runs without a service, on their own scheduler or on a user's."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from distributed import Client, LocalCluster
from support import PRIOR, small
from views.live.rig import HOSTILE, choose, downloaded, listed_names, row_of, wait_for_more

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import StoppedError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.session import Session
from nenkf_dask.views.live import dashboard_link, install_page, publishing


def follow_link(page, status_page):
    page.goto(status_page, wait_until="domcontentloaded")
    page.locator(".navbar").get_by_role("link", name="nenkf").click()
    page.get_by_label("Search the jobs").wait_for()


@contextmanager
def running(client, out, settings):
    """A job that is too long to end by itself."""
    plan = checked_plan(small(settings))
    with Session(ClusterOptions(), client, 1, progress=False) as session, ThreadPoolExecutor(1) as pool:
        job = pool.submit(session.run, plan, out)
        try:
            yield
        finally:
            session.stop.set()
        assert isinstance(job.exception(), StoppedError)


@contextmanager
def scheduler(folder, *options):
    """The client of a scheduler that a user started, with no workers."""
    file = str(folder / "scheduler.json")
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", "0"]
    command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", file, *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            with Client(scheduler_file=file, timeout=120, set_as_default=False) as client:
                yield client
        finally:
            process.kill()


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    with scheduler(tmp_path_factory.mktemp("scheduler"), "--dashboard-prefix", "user/me") as client:
        yield client


def test_the_page_follows_a_run_on_its_own_cluster(client, page, tmp_path):
    assert install_page(client) == client.dashboard_link.replace("/status", "/nenkf")
    with running(client, tmp_path / "nested.zarr", PRIOR | {"cycles": 20_000, "estimate.filters": 4}):
        follow_link(page, client.dashboard_link)
        wait_for_more(page, "one ensemble", wait_for_more(page, "one ensemble"))
        page.get_by_text("Estimate so far").wait_for()
        assert page.locator(".warning").count() == 0
        assert page.locator("#workers tbody tr").count() == 2
        assert not page.get_by_label("Token").is_visible()
    row_of(page, "nested").get_by_text("stopped").wait_for()
    assert downloaded(page, "Runs as CSV")[0] == "nested.csv"
    with running(client, tmp_path / "sampler.zarr", PRIOR | {"estimate.method": "posterior", "estimate.draws": 10_000}):
        choose(page, "sampler")
        wait_for_more(page, "Effective sample size")


def test_a_users_scheduler_behind_a_prefix_is_sent_the_figures(remote, stores, page):
    link = install_page(remote)
    assert urlsplit(link).path == "/user/me/nenkf"
    # Dask's own link would repeat this name of the scheduler, and not give the address that the dashboard listens on.
    with Client(remote.scheduler.address.replace("127.0.0.1", "localhost"), set_as_default=False) as other:
        assert install_page(other) == link
        assert dashboard_link(other) == link.replace("/nenkf", "/status")
        with publishing(other, "ended", stores("estimate")) as publish:
            publish(Progress("finished", fraction=1.0, runs=2, ended=2))
    follow_link(page, link.replace("/nenkf", "/status"))
    assert page.locator(".navbar").get_by_role("link", name="nenkf").count() == 1
    assert wait_for_more(page, "one ensemble") == 9  # though its driver has left
    assert page.request.get(f"{link}/download.csv?job=ended").status == 400  # Its path is of another machine.

    halfway = Progress("running", 0.5, 6, 3, diverged=1, rate=1234.0, message=HOSTILE, warnings=["A worker is slow."])
    with publishing(remote, HOSTILE, stores("curve")) as publish, ThreadPoolExecutor(1) as pool:
        seen = threading.Event()

        def report():
            while not seen.wait(0.25):
                publish(halfway)

        pool.submit(report)
        try:
            assert wait_for_more(page, "RMSE") == 3
        finally:
            seen.set()
    cells = page.locator("#jobs tr.chosen td").all_text_contents()
    assert [*cells[:8], cells[-1]] == [HOSTILE, "running", "50%", "3 of 6", "1,234", "", "1", "0", HOSTILE]
    assert page.locator("#outcome .warning").inner_text() == "A worker is slow."
    with publishing(remote, HOSTILE, stores("curve")) as publish:
        publish(Progress("cancelled"))
    page.get_by_text("To continue, run the same command again").wait_for()
    assert listed_names(page) == [HOSTILE, "ended"]


def test_without_a_dashboard_a_run_gets_one_warning(tmp_path, caplog):
    caplog.set_level("WARNING")  # the shared cluster raises the level of the handler that pytest captures with
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        assert install_page(client) is None
        with publishing(client, "job", tmp_path) as publish:
            publish(Progress())
    assert [record.getMessage() for record in caplog.records if record.name.startswith("nenkf_dask")] == [
        "The run goes on without its live page. The scheduler has no dashboard."
    ]


def test_a_lost_scheduler_or_store_raises_nothing(remote, tmp_path):
    with Client(remote.scheduler.address, set_as_default=False) as client:
        with publishing(client, "gone", tmp_path / "absent.zarr") as publish:
            publish(Progress("finished"))
        with publishing(client, "gone", tmp_path / "absent.zarr") as publish:
            client.close()
            publish(Progress("failed"))


def test_an_unwatched_run_loads_no_figures(tmp_path):
    script = """
import sys
from pathlib import Path
from distributed import Client, LocalCluster
from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.views.live import install_page, publishing

with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
    before = set(sys.modules)
    assert install_page(client)
    with publishing(client, "job", Path("job.zarr")) as publish:
        publish(Progress("finished"))
    assert not [name for name in set(sys.modules) - before if name.startswith(("bokeh", "pandas", "xarray"))]
    assert not {"xarray", "nenkf_dask.views.figures"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_a_scheduler_without_the_package_gets_one_warning(tmp_path, caplog):
    caplog.set_level("WARNING")  # the shared cluster raises the level of the handler that pytest captures with
    with scheduler(tmp_path, "--preload", "import sys; sys.modules['nenkf_dask'] = None") as client:
        assert install_page(client) is install_page(client) is None
        assert client.scheduler_info()["type"] == "Scheduler"
    (warning,) = [record.getMessage() for record in caplog.records if record.name.startswith("nenkf_dask")]
    assert "where the scheduler runs" in warning
