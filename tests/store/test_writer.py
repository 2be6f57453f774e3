"""What is written where, and what is never overwritten."""

import os

import numpy as np
import pytest
import xarray as xr
from support import complete, small
from zarr.core.buffer import default_buffer_prototype

from nenkf_dask import InputError
from nenkf_dask.experiment.trial import checked_plan
from nenkf_dask.store.files import DurableStore
from nenkf_dask.store.writer import Results, Writer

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
