"""How soon a service answers that has 500 ended jobs and 20 active ones."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness import NENKF, main, medians, plan_of, table, timed
from playwright.sync_api import Browser, sync_playwright

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.service.requests import request, service_client

_ENDED = 500
_ACTIVE = 20
_ROUNDS = 5
_SETTLING_SECONDS = 15
_SMALL_GRID = {"cycles": 400, "repeats": 2, "grid.noise.sigma.step": 0.5}


@dataclass(frozen=True)
class Started:
    """A service that has started, and is ready for requests."""

    cluster: ClusterOptions
    page: str
    seconds: float  # from its command until it printed its address


@contextmanager
def _serving(results: Path, workers: int) -> Iterator[Started]:
    """Run ``nenkf serve`` for the length of the ``with`` block."""
    log = results.with_suffix(".log")
    command = [*NENKF, "serve", "--results", results, "--workers", str(workers), "--port", "0", "--dashboard-port", "0"]
    began = time.perf_counter()
    with log.open("w") as file, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=file, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            seconds = time.perf_counter() - began
            if not address:
                raise SystemExit(log.read_text())
            page = log.read_text().partition("Dashboard: ")[2].split()[0]
            yield Started(ClusterOptions(scheduler=address), page, seconds)
        finally:
            process.terminate()


def _fill(results: Path) -> None:
    """Finish one small grid and copy its store, and submit grids that outlast the benchmark."""
    with _serving(results, 1) as started, service_client(started.cluster) as service:
        store = service.submit("ended 0", plan_of("case1-grid", _SMALL_GRID), "auto", 1.0)
        service.wait("ended 0", lambda _: None)
        long_grid = plan_of("case1-grid", {"repeats": 500})
        for number in range(_ACTIVE):
            service.submit(f"active {number}", long_grid, "auto", 1.0)
    for number in range(1, _ENDED):
        shutil.copytree(store, results / f"ended {number}.zarr")


def _until_shown(browser: Browser, link: str, selector: str) -> float:
    """Return the seconds from opening a link, in a tab with an empty cache, until the page has drawn an element."""
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(link, wait_until="commit")
        milliseconds = page.wait_for_function(
            "(selector) => document.querySelector(selector)?.offsetHeight && performance.now()", arg=selector
        )
        return milliseconds.json_value() / 1000


def _answer_times(browser: Browser, results: Path, workers: int) -> dict[str, float]:
    """Start the service again, let its jobs get under way, and time what its users wait for."""
    with _serving(results, workers) as started:
        time.sleep(_SETTLING_SECONDS)
        states = [job["state"] for job in request(started.cluster, "jobs")]
        if (states.count("finished"), states.count("running") + states.count("waiting")) != (_ENDED, _ACTIVE):
            raise SystemExit(f"The service has other jobs than it should: {states}")
        command = [*NENKF, "jobs", "--scheduler", started.cluster.scheduler]
        list_jobs = partial(subprocess.run, command, stdout=subprocess.DEVNULL, check=True)
        last_row = f"#jobs tbody tr:nth-child({_ENDED + _ACTIVE})"
        links = (f"{started.page}?job=ended {number}" for number in range(_ROUNDS))
        contenders = {
            "The page's whole table": partial(_until_shown, browser, started.page, last_row),
            "A link to an ended job, until its answer": lambda: _until_shown(browser, next(links), "#answer h3"),
            "`nenkf jobs`, as a whole command": partial(timed, list_jobs),
        }
        return medians(contenders, _ROUNDS) | {"A restart, until it takes requests": started.seconds}


def service() -> None:
    """Time the same jobs while they wait for workers, and while two workers compute them."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        raise SystemExit("This benchmark needs Chromium.")
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder) / "results"
        _fill(results)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
            waiting = _answer_times(browser, results, 0)
            computing = _answer_times(browser, results, 2)
    rows = [(name, waiting[name], computing[name]) for name in waiting]
    table(f"Seconds, with {_ENDED} ended jobs and {_ACTIVE} active ones", ("", "No worker", "Two busy workers"), rows)


if __name__ == "__main__":
    main([service])
