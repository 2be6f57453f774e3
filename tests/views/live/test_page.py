"""The page in the Dask dashboard, with real schedulers and a real browser."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit
from urllib.request import urlopen

import pytest
from distributed import Client, LocalCluster
from support import PRIOR, small

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import StoppedError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.session import Session
from nenkf_dask.views.live import install_page, publishing

HOSTILE = "<img src=x onerror=window.attacked=1>$$x$$"
# JavaScript that finds the first figure with this in its title, and counts the finite values of its main line.
DRAWN = """(title) => {
    const plot = [...Bokeh.documents[0].all_models].find((model) => model.title?.text?.includes(title))
    const line = plot?.renderers.find((renderer) => renderer.glyph.type == "Line")
    return line ? [...line.data_source.data.y].filter(Number.isFinite).length : 0
}"""


def wait_for_more(page, title, count=0):
    """Wait until a figure's line has more than ``count`` values, and return how many it has."""
    page.wait_for_function(f"([title, count]) => ({DRAWN})(title) > count", arg=[title, count], polling=200)
    return page.evaluate(DRAWN, title)


def follow_link(page, status_page):
    page.goto(status_page, wait_until="domcontentloaded")
    page.locator(".navbar").get_by_role("link", name="nenkf").click()
    page.get_by_label("Show job").wait_for()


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


def test_both_kinds_of_job_advance(client, page, tmp_path):
    assert install_page(client) == client.dashboard_link.replace("/status", "/nenkf")
    grid = {"cycles": 2000, "grid.noise.sigma": {"start": 1.0, "stop": 3.0, "step": 0.0001}}
    with running(client, tmp_path / "sweep.zarr", grid):
        follow_link(page, client.dashboard_link)
        page.get_by_label("Show job").select_option(label="sweep")
        wait_for_more(page, "RMSE", wait_for_more(page, "RMSE"))
    with running(client, tmp_path / "nested.zarr", PRIOR | {"cycles": 20_000, "estimate.filters": 4}):
        page.get_by_label("Show job").select_option(label="nested")
        seen = wait_for_more(page, "one ensemble", wait_for_more(page, "one ensemble"))
        page.get_by_role("row", name="nested running").wait_for()
        page.get_by_text("Estimate so far").wait_for()
        assert page.locator(".warning").count() == 0
        page.get_by_role("row", name="sweep stopped").wait_for()
        page.reload()
        page.get_by_label("Show job").wait_for()
        assert wait_for_more(page, "one ensemble") >= seen


def test_a_posterior_shows_its_generations_as_they_end(client, page, tmp_path):
    install_page(client)
    settings = PRIOR | {"estimate.method": "posterior", "estimate.draws": 10_000}
    with running(client, tmp_path / "sampler.zarr", settings):
        follow_link(page, client.dashboard_link)
        page.get_by_label("Show job").select_option(label="sampler")
        wait_for_more(page, "Effective sample size", wait_for_more(page, "Effective sample size"))


def test_a_users_scheduler_behind_a_prefix_is_sent_the_figures(remote, stores, page):
    link = install_page(remote)
    assert urlsplit(link).path == "/user/me/nenkf"
    with Client(remote.scheduler.address, set_as_default=False) as other:
        assert install_page(other) == link
        with publishing(other, "ended", stores("estimate")) as publish:
            publish(Progress("finished", fraction=1.0, runs=2, ended=2))
    follow_link(page, link.replace("/nenkf", "/status"))
    assert page.locator(".navbar").get_by_role("link", name="nenkf").count() == 1
    assert wait_for_more(page, "one ensemble") == 9  # though its driver has left

    halfway = Progress(
        "running", fraction=0.5, runs=6, ended=3, diverged=1, failed=0, rate=1234.0, seconds_left=65.0, message=HOSTILE
    )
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
    cells = [cell.strip() for cell in page.get_by_role("row").nth(1).get_by_role("cell").all_inner_texts()]
    assert cells == [HOSTILE, "running", "50%", "3 of 6", "1,234", "1 min 05 s", "1", "0", HOSTILE]
    with publishing(remote, HOSTILE, stores("curve")) as publish:
        publish(Progress("cancelled"))
    page.get_by_role("row", name="cancelled").wait_for()
    assert page.locator(".jobs").get_by_role("row").count() == 3


def test_the_page_names_nothing_by_an_absolute_address(client):
    """A proxy that strips its prefix, as Jupyter's does, needs that."""
    with urlopen(install_page(client)) as response:
        html = response.read().decode()
    assert 'src="static/js/bokeh' in html
    assert 'src="/' not in html
    assert 'src="http' not in html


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
