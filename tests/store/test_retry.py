"""An estimate that lost filters to failures says so first, and running it again ends with the bits of a clean run."""

import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
import xarray as xr
from support import nenkf_here, own_model
from trial_process import one_trial_process  # noqa: F401

import nenkf_dask
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.tracker import ProgressTracker
from nenkf_dask.service.server import Service
from nenkf_dask.store.planning import plan_of
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.writer import Writer
from nenkf_dask.views.failed_runs import failed_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*to failures, not to divergence")

# While the file exists, about a third of the values of gain fail from the time 7 on.
MODEL = """
import os
def step(x, forcing, t, dt, gain=0.5):
    if t == 7 and int(gain * 1e6) % 3 == 0 and os.path.exists({fault!r}):
        raise OSError("the licence server is down")
    return gain * x + forcing
"""
COMMON = {"cycles": 10, "spinup": 0, "compiled": False, "estimate.prior": {"model.gain": {"mean": 0.5, "std": 0.1}}}
METHODS = {
    "nested": {"estimate.filters": 12, "estimate.window": 2},
    "posterior": {"estimate.method": "posterior", "estimate.draws": 30},
}


@dataclass(frozen=True)
class Case:
    """An experiment, its ``clean`` results, and a ``store`` that was filled while the model had its fault."""

    experiment: nenkf_dask.Experiment
    fault: Path
    clean: xr.Dataset
    clean_cycles: int
    spoilt: xr.Dataset
    store: Path

    def assert_clean(self, store):
        xr.testing.assert_equal(open_store(store), self.clean)
        assert not [*store.rglob("*.log"), *store.rglob("run-*"), *store.rglob("fallback-*")]


@pytest.fixture(params=METHODS, scope="module")
def original(request, client, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    fault = folder / "fault"
    store = folder / "job.zarr"
    experiment = own_model(folder, MODEL.format(fault=str(fault)), COMMON | METHODS[request.param])
    options = {"client": client, "pack": "auto", "progress": False}
    clean = nenkf_dask.run(experiment, **options)
    filters = clean["filter_runs"].item() if "filter_runs" in clean else clean.sizes["member"]
    fault.touch()
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="1 estimate lost .* to failures"):
        if request.param == "nested":
            patch.setattr(packing, "SEGMENT_SECONDS", 0.0)  # Each outer cycle ends in a checkpoint.
        spoilt = nenkf_dask.run(experiment, store, **options)
    return Case(experiment, fault, clean, filters * COMMON["cycles"], spoilt, store)


@pytest.fixture
def case(original, tmp_path):
    original.fault.touch()
    return replace(original, store=shutil.copytree(original.store, tmp_path / "job.zarr"))


@pytest.fixture
def computed(monkeypatch):
    """This list gets the number of filter cycles of each task."""
    cycles = []
    monkeypatch.setattr(ProgressTracker, "count_computed", lambda self, count: cycles.append(count))
    return cycles


def test_every_view_says_so_first(case):
    beginning = f"1 estimate lost {case.spoilt['failed_filters'].item()} filter runs to failures"
    text = nenkf_here("show", case.store).stdout
    assert text.startswith(f"Warning: {beginning}")
    assert (text.count(beginning), "Narrow or bound" in text, "values are impossible" in text) == (1, False, False)
    summary = json.loads(nenkf_here("show", case.store, "--json").stdout)
    assert next(iter(summary)) == "failures"
    assert summary["warnings"][0].startswith(beginning)
    nenkf_dask.report(case.store, out=case.store.with_suffix(".html"))
    answer = case.store.with_suffix(".html").read_text("utf-8").partition('<div class="answer">')[2]
    assert answer.index(beginning) < answer.index("<table")
    (failed,) = failed_runs(case.store)
    assert failed.log.startswith("Traceback")
    assert failed.log.endswith("the licence server is down\n")


def test_a_retry_goes_on_from_before_the_failure(case, run, computed, tmp_path):
    xr.testing.assert_equal(run(case.experiment, case.store), case.spoilt)
    assert next(failed_runs(case.store)).log
    case.fault.unlink()
    for store, old in ((tmp_path / "new.zarr", case.store), (case.store, None)):
        computed.clear()
        run(case.experiment, store, reuse=old)
        case.assert_clean(store)
        assert 0 < sum(computed) < case.clean_cycles - 50


def test_a_retry_starts_again_without_its_fallback(case, run):
    case.fault.unlink()
    (case.store / "work" / "fallback-0.npz").write_bytes(b"cut")
    run(case.experiment, case.store)
    case.assert_clean(case.store)


def test_an_interrupted_retry_continues(case, run, monkeypatch):
    """The disk refuses a write: the first of the rewind, one in its middle, and one of the results."""
    case.fault.unlink()
    write = Writer._write
    for allowed in (2, 9, len(case.clean.data_vars) + 4):
        calls = iter(range(allowed))

        def refusing(*arguments, calls=calls):
            if next(calls, None) is None:
                raise OSError("No space left")
            write(*arguments)

        with monkeypatch.context() as patch, pytest.raises(nenkf_dask.RunError, match="No space left"):
            patch.setattr(Writer, "_write", refusing)
            run(case.experiment, case.store)
        interrupted = open_store(case.store)
        assert (interrupted["status"].item(), "losses" in interrupted.attrs) == (0, False)
    run(case.experiment, case.store)
    case.assert_clean(case.store)


def test_a_rewind_erases_what_came_after_the_failure(case):
    plan = plan_of(case.experiment)
    with Writer.resume(case.store, plan) as writer:
        writer.reopen_estimates()
        writer.rewind_estimates(plan)
    rewound = open_store(case.store)
    assert rewound["estimate"].isnull().all()
    name = "theta" if "theta" in rewound else "generation_mean"
    xr.testing.assert_equal(rewound[name], case.clean[name].where(rewound[name].notnull()))


def test_the_service_retries_at_a_submission_and_not_at_a_restart(case, client, computed):
    plan = plan_of(case.experiment)

    def ended(start):
        service = Service(client, case.store.parent, print)
        start(service)
        service._jobs["job"].join()
        (job,) = service.jobs()
        assert job["state"] == "finished"
        return job["message"]

    def submit(service):
        service.submit("job", (plan.written, plan.inputs, plan.text), "auto")

    assert ended(submit).startswith("1 estimate lost")
    case.fault.unlink()
    computed.clear()
    assert ended(Service.resume_jobs).startswith("1 estimate lost")
    assert not computed
    assert ended(submit) == ""
    case.assert_clean(case.store)


def test_a_failure_of_the_run_at_the_estimate_counts(run, tmp_path, computed):
    experiment = own_model(tmp_path, MODEL.format(fault=""), COMMON | METHODS["posterior"])
    clean = run(experiment)
    condition = f"gain == {clean['estimate'].item()!r}"
    source = MODEL.format(fault=str(tmp_path / "fault")).replace("int(gain * 1e6) % 3 == 0", condition)
    experiment = own_model(tmp_path, source, COMMON | METHODS["posterior"], name="other")
    (tmp_path / "fault").touch()
    assert run(experiment, tmp_path / "out.zarr")["failed_filters"].item() == 1
    (tmp_path / "fault").unlink()
    computed.clear()
    xr.testing.assert_equal(run(experiment, tmp_path / "out.zarr"), clean)
    assert sum(computed) == 0


def test_repeats_that_lost_their_quorum_go_on_too_with_a_task_for_each_filter(run, tmp_path, computed):
    source = MODEL.format(fault=str(tmp_path / "fault")).replace("int(gain * 1e6) % 3 == 0", "len(x) == 10")
    experiment = own_model(tmp_path, source, COMMON | METHODS["nested"] | {"repeats": 2, "estimate.filters": 4})
    (tmp_path / "fault").touch()
    with pytest.raises(nenkf_dask.RunError, match="Every run failed"):
        run(experiment, tmp_path / "out.zarr", pack=1)
    assert [bool(failed.log) for failed in failed_runs(tmp_path / "out.zarr")] == [True, True]
    (tmp_path / "fault").unlink()
    computed.clear()
    retried = run(experiment, tmp_path / "out.zarr", pack=1)
    assert sum(computed) < 2 * 4 * COMMON["cycles"]
    xr.testing.assert_equal(retried, run(experiment))
