"""A store of every released format still opens, and still continues with the meaning that it was begun with."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import nenkf_here

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.service.server import Service
from nenkf_dask.store import editions, planning
from nenkf_dask.store.checkpoints import Checkpoints
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.writer import Writer

CHANGE = "A rule was another then."


def unpacked(number, folder):
    """The store of a format, and its experiment."""
    shutil.unpack_archive(Path(__file__).with_name(f"format-{number}.zip"), folder)
    store = folder / f"format-{number}.zarr"
    return store, Experiment(**json.loads(xr.open_zarr(store).attrs["experiment"]))


@pytest.fixture
def changed_rule(monkeypatch):
    monkeypatch.setattr(editions, "_RULES", [lambda plan: CHANGE])


@pytest.fixture
def planned_editions(monkeypatch):
    """The edition with which each experiment is planned."""
    seen = []
    original = planning.checked_plan

    def checked_plan(experiment, inputs):
        seen.append(inputs.edition)
        return original(experiment, inputs)

    monkeypatch.setattr(planning, "checked_plan", checked_plan)
    return seen


def test_format_1(run, tmp_path):
    """Its two ``etkf`` runs are done, and its two ``likelihood`` runs have a checkpoint."""
    store, experiment = unpacked(1, tmp_path)
    assert "Runs: 2 pending, 2 done" in nenkf_here("show", store).stdout
    assert nenkf_here("report", store, "--out", tmp_path / "report.html").returncode == 0
    assert Checkpoints(store / "work").load(3)["outer_cycle"] == 3
    continued = run(experiment, store)
    fresh = run(experiment)
    assert set(continued) == set(fresh)
    added_since = {"normalized_innovation", "observation_count", "final_spread", "estimate_lower", "estimate_upper"}
    assert continued["normalized_innovation"].isnull().all()
    for name in set(fresh) - {"reason"} - added_since:
        np.testing.assert_allclose(continued[name], fresh[name], rtol=1e-8, atol=1e-10)
    assert xr.open_zarr(store).attrs["format_version"] == 2


def test_format_2(run, tmp_path):
    """Its runs of both estimators have a checkpoint, with every optional score."""
    store, experiment = unpacked(2, tmp_path)
    assert "Runs: 4 pending" in nenkf_here("show", store).stdout
    assert all(Checkpoints(store / "work").load(number)["outer_cycle"] >= 3 for number in range(4))
    xr.testing.assert_allclose(run(experiment, store), run(experiment), rtol=1e-8, atol=1e-10)


def test_format_3(run, tmp_path):
    """Its two ``etkf`` runs are done, and its two ``likelihood`` runs have a checkpoint."""
    store, experiment = unpacked(3, tmp_path)
    assert "Runs: 2 pending, 2 done" in nenkf_here("show", store).stdout
    with Writer.resume(store, planning.plan_of(experiment)) as writer:
        assert (writer.losses, writer.checkpoints.runs) == ([], {2, 3})
    xr.testing.assert_allclose(run(experiment, store), run(experiment), rtol=1e-8, atol=1e-10)
    assert "Runs: 4 done" in nenkf_here("show", store).stdout


def test_an_earlier_posterior_keeps_its_finished_run_and_continues_the_other(run, tmp_path):
    """The run with 20 draws is done, and the one with 300 has a checkpoint. Neither has the later outputs."""
    store, experiment = unpacked("2-posterior", tmp_path)
    before = open_store(store).load()
    assert "log_evidence_error" not in before
    assert "Runs: 1 pending, 1 done" in nenkf_here("show", store).stdout
    assert nenkf_here("report", store, "--out", tmp_path / "report.html").returncode == 0
    xr.open_zarr(store).to_zarr(tmp_path / "copy.zarr")
    for old in (store, tmp_path / "copy.zarr"):
        reused = run(experiment, reuse=old, settings={"grid.estimate.draws": [20]})
        np.testing.assert_array_equal(reused["posterior"][0], before["posterior"][0, :, :20])
    assert json.loads(reused.attrs["experiment"])["noise"]["sampling"] == "random"
    with pytest.raises(InputError, match='sampling: "random" in the store, "exact" here'):
        run(experiment, store, settings={"noise.sampling": "exact"})

    (store / "generation" / "c.0").unlink()
    with pytest.warns(UserWarning, match="generation were lost"):
        after = run(experiment, store)
    assert after["converged"].all()
    assert abs(after["ensemble_shift"][1]) > 1e-3  # With exact sampling, more members would change nothing.
    assert after["log_evidence_error"].notnull().values.ravel().tolist() == [False, True]
    np.testing.assert_array_equal(after["posterior"][0], before["posterior"][0])
    xr.testing.assert_equal(
        after["generation_mean"].where(before["generation_mean"].notnull()), before["generation_mean"]
    )
    assert abs(after["estimate"][1] - after["estimate"][0]) < after["estimate_std"][1]
    assert "damaged" not in nenkf_here("show", store).stdout


@pytest.mark.parametrize("file", ["rmse/c.0.0", "theta/c.0.0.0.0.0", "estimate_method/c.0"])
def test_a_store_without_checksums_notices_a_lost_file_too(tmp_path, file):
    store, experiment = unpacked(1, tmp_path)
    (store / file).unlink()
    shown = nenkf_here("show", store)
    assert "damaged" in shown.stdout + shown.stderr
    with Writer.resume(store, planning.plan_of(experiment, edition=2)) as writer:
        assert file.split("/")[0] in writer.losses[0]
        assert writer.status()[0].tolist() == ([1, 1] if "method" in file else [0, 0])
    assert open_store(store)["estimate_method"].values.tolist() == ["etkf", "likelihood"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_a_store_without_a_copy_of_its_attributes_names_what_lost_them(run, tmp_path):
    store, experiment = unpacked(2, tmp_path)
    xr.open_zarr(store)["rmse"].rename("mine").to_zarr(store, mode="a")
    assert 'to_zarr(mode="a")' in nenkf_here("show", store).stderr
    assert run(experiment, store, overwrite=True, settings={"grid": None, "cycles": 10}).attrs["edition"] == 3


def test_an_old_store_keeps_its_edition_and_says_so(run, client, tmp_path, changed_rule, planned_editions):
    store, experiment = unpacked(2, tmp_path)
    for _ in ("continued", "found finished"):
        with pytest.warns(UserWarning, match=f"{CHANGE}.*--overwrite gives today's"):
            results = run(experiment, store)
    assert (results.attrs["format_version"], "edition" in results.attrs) == (2, False)
    assert nenkf_here("show", store).stdout.count(CHANGE) == 1
    assert Service(client, tmp_path, print).edition("format-2") == 2

    with pytest.warns(UserWarning, match=CHANGE):
        extended = run(store, reuse=store, settings={"grid.estimate.method": ["etkf"]})
        search = nenkf_dask.refine(store, step={"noise.sigma": 50.0}, client=client, progress=False)
    assert extended.attrs["edition"] == search.attrs["edition"] == 2
    assert CHANGE in extended.attrs["doubts"]

    fresh = run(experiment, store, overwrite=True, settings={"cycles": 10})
    assert (fresh.attrs["edition"], fresh.attrs["doubts"]) == (3, "[]")
    assert planned_editions == [2, 2, 2, 3]


def test_runs_of_two_editions_are_mixed_only_if_they_mean_the_same(run, tmp_path, monkeypatch):
    store, experiment = unpacked(2, tmp_path)
    old = run(experiment, store)
    xr.testing.assert_equal(run(experiment, reuse=store), old)
    monkeypatch.setattr(editions, "_RULES", [lambda plan: CHANGE if plan.axes else ""])
    for settings in ({}, {"grid": None}):  # In the second, only the old store's sweep depends on the rule.
        with pytest.raises(InputError, match=CHANGE):
            run(experiment, reuse=store, settings=settings)
    with pytest.raises(InputError, match=CHANGE):
        Writer.resume(store, planning.plan_of(experiment))


def test_an_old_stores_range_is_compared_by_the_rule_that_made_it(tmp_path):
    def step(x, forcing, t, dt, gain):
        return gain * x

    model = {"name": step, "size": 1, "dt": 1.0, "gain": 1}
    grid = {"model.gain": {"start": 0, "stop": 1, "count": 11}}
    experiment = Experiment(cycles=5, model=model, initial={"mean": 0.0, "std": 1.0}, grid=grid, compiled=False)
    plan = planning.plan_of(experiment, edition=2)
    Writer.create(tmp_path / "a.zarr", plan).close()
    with Writer.resume(tmp_path / "a.zarr", plan) as writer:
        assert writer.status().shape == (2, 1)
