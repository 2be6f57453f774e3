"""What is written where, and what is never overwritten."""

import os
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client
from support import complete, small
from zarr.core.buffer import default_buffer_prototype

import nenkf_dask
from nenkf_dask import InputError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.store.files import DurableStore
from nenkf_dask.store.locked_store import LockedStore
from nenkf_dask.store.results import Results
from nenkf_dask.store.writer import Writer

GRID = {"repeats": 2, "grid.noise.sigma": {"start": 2.05, "stop": 2.2, "step": 0.05}}


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock"}


def test_a_finished_store_is_left_as_it_is(run, tmp_path):
    run(small(GRID), tmp_path / "a.zarr")
    before = files(tmp_path)
    run(small(GRID | {"filter.members": 30, "grid.noise.sigma": [2.05, 2.1, 2.15, 2.2]}), tmp_path / "a.zarr")
    assert files(tmp_path) == before


def test_a_different_experiment_is_refused_by_name_unless_overwriting_is_asked_for(run, tmp_path):
    run(small(GRID), tmp_path / "a.zarr")
    before = files(tmp_path)
    other = small(GRID | {"filter.members": 20, "seed": 8})
    with pytest.raises(InputError, match=r"seed: 7 in the store, 8 here\n.*filter.members: 30 in the store, 20 here\n"):
        run(other, tmp_path / "a.zarr")
    assert files(tmp_path) == before
    xr.testing.assert_identical(run(other, tmp_path / "a.zarr", overwrite=True), run(other))
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("target", ["", "thesis.tex", "thesis.tex/a.zarr"])
def test_other_files_are_never_overwritten(run, tmp_path, target, overwrite):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(InputError, match=r"not a store|not a folder"):
        run(small(), tmp_path / target, overwrite=overwrite)
    assert files(tmp_path) == {tmp_path / "thesis.tex": b"precious"}


def test_results_in_any_order_land_in_their_places_across_chunks(tmp_path):
    grid = {
        "noise.sigma": {"start": 1, "stop": 301, "step": 1},
        "filter.inflation": {"start": 1, "stop": 77, "step": 1},
    }
    runs = np.random.default_rng(0).permutation(301 * 77 * 5)
    with Writer.create(tmp_path / "a.zarr", checked_plan(small({"grid": grid, "repeats": 5}))) as writer:
        for some in np.array_split(runs[:-10], 4):
            writer.put(Results(some, {"rmse": some * 0.5}))
            writer.flush()
    assert 2 < len(list((tmp_path / "a.zarr" / "rmse").iterdir())) < 10
    expected = np.arange(len(runs)) * 0.5
    expected[runs[-10:]] = np.nan
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr", chunks=None)["rmse"].values.ravel(), expected)


def test_both_of_zarrs_ways_to_write_a_chunk_sync_it(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    store = DurableStore(tmp_path)
    chunk = default_buffer_prototype().buffer.from_bytes(b"numbers")
    complete(store.set("a", chunk))
    store.set_sync("b", chunk)
    assert {(tmp_path / name).stat().st_ino for name in "ab"} <= set(synced)


def test_every_file_of_a_new_store_is_synced(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    Writer.create(tmp_path / "a.zarr", checked_plan(small(GRID))).close()
    assert {path.stat().st_ino for path in (tmp_path, *tmp_path.rglob("*")) if path.name != "lock"} <= synced


def test_a_store_is_overwritten_where_a_folder_with_an_open_file_cannot_be_renamed(tmp_path, monkeypatch):
    rename = Path.rename

    def as_on_windows(folder, target):
        if any(Path(file.path).is_relative_to(folder) for file in psutil.Process().open_files()):
            raise PermissionError(13, "Access is denied")
        return rename(folder, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    Writer.create(tmp_path / "a.zarr", checked_plan(small())).close()
    with Writer.create(tmp_path / "a.zarr", checked_plan(small(GRID)), LockedStore(tmp_path / "a.zarr")) as writer:
        assert writer.status().shape == (4, 2)


def test_paths_that_differ_in_case_alone_are_refused_where_the_disk_ignores_case(tmp_path, monkeypatch):
    def step(x, forcing, t, dt, k=1.0, K=1.0):
        return x * k / K

    settings = {"model": {"name": step, "size": 1, "dt": 1.0}, "initial": {"mean": 0.0, "std": 1.0}}
    experiment = small(settings | {"grid": {"model.k": [0.1, 0.2], "model.K": [1.0, 2.0]}})
    plan = checked_plan(experiment)
    Writer.create(tmp_path / "a.zarr", plan).close()
    exists = Path.exists
    monkeypatch.setattr(Path, "exists", lambda path: exists(path.with_name(path.name.lower())))
    with pytest.raises(InputError, match=r"model.k and model.K would share one folder"):
        Writer.create(tmp_path / "b.zarr", plan)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_an_asynchronous_client_is_refused(client):
    async def call():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as asynchronous:
            with pytest.raises(InputError, match="The client is asynchronous"):
                nenkf_dask.run(small(), client=asynchronous)

    complete(call())
