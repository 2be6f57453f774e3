"""A long grid point, posterior draw or nature run goes on from where it was stopped."""

import re
import shutil
import threading

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, small

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling import driver, packing
from nenkf_dask.scheduling.pool import Pool
from nenkf_dask.scheduling.work_unit import WorkUnit
from nenkf_dask.simulation.stretches import stretches
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.writer import Writer

LONG = {"cycles": 150, "filter.initial_spread": 1.0, "output": {"trajectory": True, "innovations": True}}
VAGUE_PRIOR = {"estimate.prior.model.a0": {"mean": 19.0, "std": 300.0}}  # It takes several generations.


@pytest.fixture
def stopped(client, tmp_path, monkeypatch):
    """Run an experiment a cycle per task, until ``has_enough(work folder)``. Returns the store."""

    def stopped(experiment, has_enough, pack=1):
        store = tmp_path / "out.zarr"
        plan = checked_plan(experiment)
        stop = threading.Event()
        with monkeypatch.context() as patch, Writer.create(store, plan) as writer:
            patch.setattr(packing, "SEGMENT_SECONDS", 0.0)
            patch.setattr(WorkUnit, "note_timing", lambda *_, **__: None)
            patch.setattr(driver, "_REPORT_SECONDS", 0.02)
            patch.setattr(driver, "_STOP_POLL_SECONDS", 0.01)
            patch.setattr(driver, "_FLUSH_SECONDS", 0.0)
            last = driver.drive(plan, writer, client, pack, lambda _: has_enough(writer.work) and stop.set(), stop)
        assert last.state == "stopped"
        return store

    return stopped


@pytest.fixture
def calls(monkeypatch):
    """The name and the arguments of each task that runs the model."""
    made = []
    original = Pool.attempt

    def attempt(pool, doubts, name, function, *arguments):
        made.append((name, arguments))
        return original(pool, doubts, name, function, *arguments)

    monkeypatch.setattr(Pool, "attempt", attempt)
    return made


def first_cycles(calls):
    of_filters = [arguments for name, arguments in calls if name not in ("nature-run", "posterior-update")]
    return [order.first for arguments in of_filters for order in arguments[2]]


def test_grid_points(run, stopped, calls):
    experiment = small(LONG | {"grid.noise.sigma": [1.0, 2.0, 1e9]})
    store = stopped(experiment, lambda work: len(list(work.glob("run-*.npz"))) == 3, pack=2)
    calls.clear()
    continued = run(experiment, store, pack=3)
    assert {name for name, _ in calls} == {"grid-point"}  # The truth is not computed again either.
    assert min(first_cycles(calls)) > 0
    xr.testing.assert_identical(continued, run(experiment))
    assert not list(store.glob("work/[rn]*.npz"))


def test_a_checkpoint_that_lacks_a_later_score(run, stopped, calls, monkeypatch):
    experiment = small(LONG | {"space": {"shape": [4], "fields": 2}})
    with monkeypatch.context() as patch:
        patch.setattr("nenkf_dask.experiment.systems.assembly.field_count", lambda document: 1)
        store = stopped(experiment, lambda work: list(work.glob("run-*.npz")))
    calls.clear()
    continued = run(experiment, store)
    assert min(first_cycles(calls)) > 0
    assert continued["rmse_by_field"].isnull().all()
    xr.testing.assert_equal(continued.drop_dims("field"), run(experiment).drop_dims("field"))


def test_a_nature_run(run, stopped, calls):
    experiment = small(LONG | {"cycles": 600})
    store = stopped(experiment, lambda work: len(list(work.glob("nature-*.npz"))) > 2)
    pieces = len(list(store.glob("work/nature-*.npz")))
    calls.clear()
    continued = run(experiment, store)
    assert (calls[0][0], calls[0][1][2].cycle) == ("nature-run", pieces)
    xr.testing.assert_identical(continued, run(experiment))


def test_a_posteriors_draws(run, stopped, calls):
    def paused_cycles(work):
        checkpoints = [dict(np.load(file)) for file in work.glob("run-*.npz")]
        return {int(saved[name]) for saved in checkpoints for name in saved if re.fullmatch(r"paused.\d+.cycle", name)}

    experiment = small(LONG | PRIOR | {"estimate.method": "posterior", "estimate.draws": 20})
    store = stopped(experiment, lambda work: max(paused_cycles(work), default=0) > 4)
    saved = paused_cycles(store / "work")
    calls.clear()
    continued = run(experiment, store)
    assert saved
    assert saved <= set(first_cycles(calls))
    xr.testing.assert_identical(continued, run(experiment))


def test_a_short_run_of_known_pace_is_not_cut():
    assert list(stretches(range(2500), 3.0, guess=1e-5)) == [range(2500)]


def test_blocks_end_at_their_multiples():
    assert [stretch.stop for stretch in stretches(range(32, 100), 60.0, guess=1e-9, block=32)] == [64, 96, 100]


@pytest.mark.parametrize(
    ("settings", "history"),
    [
        ({}, "analysis_mean"),
        (PRIOR | {"estimate.filters": 3, "estimate.window": 1}, "theta"),
        (VAGUE_PRIOR | {"estimate.method": "posterior", "estimate.draws": 20, "cycles": 2}, "generation_mean"),
    ],
)
def test_a_checkpoint_counts_only_with_the_history_that_led_to_it(run, stopped, tmp_path, settings, history):
    experiment = small(LONG | {"cycles": 30, "spinup": 0} | settings)
    store = stopped(experiment, lambda work: any(work.parent.glob(f"{history}/c*")), pack=999)
    shutil.copy(store / "work/run-0.npz", tmp_path)
    lost = shutil.copytree(store, tmp_path / "lost.zarr")
    shutil.rmtree(lost / history)
    whole = run(experiment, store)
    xr.testing.assert_identical(run(experiment, lost), whole)

    # A copy may also have an old checkpoint and an old status beside a newer history.
    shutil.copy(tmp_path / "run-0.npz", store / "work")
    (store / "status/c.0").unlink()
    with Writer.resume(store, checked_plan(experiment)) as writer:
        assert writer.checkpoints.runs == {0}
    xr.testing.assert_identical(run(experiment, store), whole)
    assert "damaged" not in open_store(store).attrs["doubts"] + open_store(lost).attrs["doubts"]
