"""A real cluster for the whole test run, and the rule on skipping."""

import gc
import os

import pytest
from support import COLLECT_SELDOM, local_client
from threadpoolctl import threadpool_limits

# These take long, and much of that in waiting. They start first, so that the short ones fill the time beside them.
FIRST = ("service/", "resilience/", "clusters/", "test_combinations", "docs/", "scheduling/", "views/", "strategies/")

collect_ignore = ["pythons"]  # These need several versions of Python, which make test-pythons sets up.


def pytest_collection_modifyitems(items):
    def place(item):
        path = item.nodeid.removeprefix("tests/")
        return next((number for number, start in enumerate(FIRST) if path.startswith(start)), len(FIRST))

    items.sort(key=place)


def pytest_collection_finish():
    """The tests run side by side, so BLAS gets one thread here, as on a worker. What is imported stays for good."""
    threadpool_limits(1)
    gc.freeze()
    gc.set_threshold(*COLLECT_SELDOM)


@pytest.fixture(autouse=True, scope="session")
def own_state_folder(tmp_path_factory):
    """The tests' services are not listed among the user's, and do not find those."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. Tests that harm workers start a cluster of their own."""
    with local_client(workers=2, threads=1) as client:
        yield client


@pytest.fixture
def run(client):
    """``nenkf_dask.run`` on that cluster, packed unless the test says otherwise."""
    import nenkf_dask

    def run(experiment, out=None, **options):
        return nenkf_dask.run(experiment, out, **{"client": client, "pack": "auto", "progress": False, **options})

    return run


@pytest.fixture
def predict(client):
    """``nenkf_dask.predict`` on that cluster."""
    import nenkf_dask

    def predict(fit, out=None, ahead=0, **options):
        return nenkf_dask.predict(fit, out, ahead, **{"client": client, "progress": False, **options})

    return predict


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With NENKF_NO_SKIP set, as in CI, a test that would be skipped fails."""
    report = yield
    if report.skipped and os.environ.get("NENKF_NO_SKIP"):
        report.outcome, report.longrepr = "failed", f"Skipping is not allowed: {report.longrepr[-1]}"
    return report
