"""A browser, and a small store of each kind."""

import os
import shutil
from contextlib import suppress
from urllib.parse import urlsplit

import pytest
from support import PRIOR, SWEEPS, small

import nenkf_dask

MAP = {
    "model.size": 12,
    "noise": {"structure": "gaussian", "sigma": 2.0, "length": 1.0},
    "estimate.filters": 4,
    "estimate.localization": 2.0,
    "output.trajectory": True,
}
POSTERIOR = {
    "estimate.method": "posterior",
    "estimate.draws": 100,
    "estimate.prior.filter.observation_std": {"mean": 1.2, "std": 0.3},
}
RANGES = {
    "noise.sigma": {"lower": 0.1, "upper": 10, "log": True},
    "filter.inflation": {"lower": 1.0, "upper": 1.3},
    "model.a0": {"lower": 17, "upper": 21},
}
LEVEL = """
def step(x, forcing, t, dt):
    return x + forcing
"""
NILE = """# <script>window.attacked = 1</script> $$x$$
repeats = 2
model = {{ name = "level.py:step", size = 1, dt = 1.0 }}
noise = {{ sigma = 38.0, phi = 0.0 }}
initial = {{ mean = 1100.0, std = 300.0 }}
observations = {{ file = "{file}", time = "year", columns = {{ volume = 0 }}, error_std = 122.88 }}
grid = {{ "noise.sigma" = [5.0, 40.0, 100.0] }}
output = {{ trajectory = true, crps = true, rank_histogram = true }}
"""


@pytest.fixture(scope="package")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])


@pytest.fixture
def page(browser):
    """A tab that reaches files and loopback alone. A request for more, or an error in its console, fails the test."""
    context = browser.new_context(viewport={"width": 1200, "height": 900})
    problems = []

    def refuse(route):
        problems.append(route.request.url)
        route.abort()

    def note_error(message):
        # A test that cuts the connection, or that is refused on purpose, sets page.may_fail_requests.
        is_expected = page.may_fail_requests and message.text.startswith("Failed to load resource")
        if message.type == "error" and not is_expected:
            problems.append(message.text)

    context.route(lambda url: not url.startswith("file:") and urlsplit(url).hostname != "127.0.0.1", refuse)
    context.set_default_timeout(120_000)
    page = context.new_page()
    page.may_fail_requests = False
    page.on("console", note_error)
    page.on("pageerror", lambda error: problems.append(str(error)))
    yield page
    attacked = page.evaluate("window.attacked")
    context.close()
    assert (problems, attacked) == ([], None)


@pytest.fixture(scope="session")
def stores(client, tmp_path_factory):
    """A function from a name to its store, which is made on first use. All processes of a test run share it."""
    folder = tmp_path_factory.mktemp("stores")
    shared = folder.parent.parent if "PYTEST_XDIST_WORKER" in os.environ else folder.parent
    (folder / "level.py").write_text(LEVEL)
    (folder / "nile.toml").write_text(NILE.format(file=(SWEEPS / "nile.csv").as_posix()))
    sigmas = {"grid.noise.sigma": [0.5, 2.0, 4.0]}
    homogeneous = {"noise.structure": "homogeneous", "noise.sigma": None, "noise.covariances": [4.0, 1.0, 0, 0, 0]}
    settings = {
        "estimate": PRIOR,
        "curve": sigmas,
        "other truth": sigmas | {"noise.sigma": 3.0},
        "diverging": {"grid.noise.sigma": [2.0, 1e5]},
        "cube": {"grid.filter.rotate": [False, True], "grid.filter.inflation": [1.1, 1.0], **sigmas},
        "sample": {"sample.points": 64, "sample.range": RANGES},
        "filters": PRIOR | {"grid.estimate.filters": [3, 5]},
        "posterior": PRIOR | POSTERIOR | {"grid.filter.members": [20, 30]},
        "plane": PRIOR | MAP | {"space": {"shape": [3, 4]}},
        "sphere": PRIOR | MAP | {"space": {"coordinates": [[30 * n, 5 * n] for n in range(12)], "sphere": True}},
        "single": {"repeats": 1, "output.trajectory": True},
        "covariances": homogeneous | {"estimate.prior.noise.covariances": {"mean": [4.0, 0.5, 0, 0, 0], "std": 0.3}},
        "search": homogeneous | {f"grid.noise.covariances[{i}]": [c, c + 0.25] for i, c in enumerate([4.0, 0.5, 0.0])},
    }

    def store(name):
        out = shared / f"{name}.zarr"
        if not out.exists():
            experiment = folder / "nile.toml" if name == "nile" else small({"repeats": 2} | settings[name])
            nenkf_dask.run(experiment, folder / out.name, client=client, pack="auto", progress=False)
            with suppress(OSError):  # Another process may have made it meanwhile.
                (folder / out.name).rename(out)
        return out

    return store
