"""A store keeps the experiment that it was made from."""

import json
import shutil

import pytest
import xarray as xr
from support import SWEEPS, small

from nenkf_dask import Experiment, InputError
from nenkf_dask.store.planning import plan_of
from nenkf_dask.store.writer import Writer

GRID = {"repeats": 2, "grid.noise.sigma": {"start": 2.05, "stop": 2.2, "step": 0.05}}


def test_its_attributes_are_enough_to_run_it_again(run):
    first = run(small(GRID))
    xr.testing.assert_identical(run(Experiment(**json.loads(first.attrs["experiment_as_written"]))), first)
    with_defaults = run(Experiment(**json.loads(first.attrs["experiment"])))
    xr.testing.assert_identical(with_defaults, first.assign_attrs(experiment_as_written=first.attrs["experiment"]))


def test_a_moved_store_is_continued_and_extended_without_its_files(run, tmp_path, capsys):
    home = tmp_path / "home"
    home.mkdir()
    shutil.copy(SWEEPS / "nile.csv", home)
    (home / "spread.txt").write_text("300.0")
    (home / "level.py").write_text("def step(x, forcing, t, dt):\n    return x + dt * forcing\n")
    (home / "nile.toml").write_text(
        "compiled = false\n"
        'model = { name = "level.py:step", size = 1, dt = 1.0 }\ninitial = { mean = 1100.0, std = "spread.txt" }\n'
        'observations = { file = "nile.csv", error_std = 120.0 }\ngrid = { "noise.sigma" = [10.0, 40.0] }\n'
    )
    wider = {"grid.noise.sigma": [10.0, 40.0, 160.0], "repeats": 2}
    expected = run(home / "nile.toml", settings=wider)
    Writer.create(home / "a.zarr", plan_of(home / "nile.toml")).close()
    store = (home / "a.zarr").rename(tmp_path / "moved.zarr")
    shutil.rmtree(home)

    xr.testing.assert_equal(run(store, store), expected.sel(noise_sigma=[10.0, 40.0], repeat=[0]))
    xr.testing.assert_equal(run(store, reuse=store, settings=wider, progress=True), expected)
    assert "Copied 2 finished runs" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"observations.file cannot be changed without the experiment's own files"):
        run(store, settings={"observations.file": "other.csv"})
    for lost in ("work/inputs.npz", "observations/c.0.0"):
        copy = shutil.copytree(store, tmp_path / lost.replace("/", "-"))
        (copy / lost).unlink()
        with pytest.raises(InputError, match="has lost some of its experiment's inputs"):
            run(copy, copy)


def test_a_stores_sample_can_get_more_points(tmp_path):
    experiment = small({"sample.points": 4, "sample.range.noise.sigma": {"lower": 1.0, "upper": 3.0}})
    Writer.create(tmp_path / "a.zarr", plan_of(experiment)).close()
    assert plan_of(tmp_path / "a.zarr", {"sample.points": 8}).axes == plan_of(experiment, {"sample.points": 8}).axes
