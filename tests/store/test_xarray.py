"""What users do with xarray loses nothing and mislabels nothing."""

import json
import shutil

import matplotlib.figure
import pytest
import xarray as xr
from support import PRIOR, nenkf_here, small

import nenkf_dask
from nenkf_dask import InputError
from nenkf_dask.store.reading import open_store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at", "ignore:The data type")

GRID = {
    "repeats": 2,
    "grid.noise.sigma": [2.0, 0.5, 4.0],
    "grid.filter.rotate": [False, True],
    "grid.filter.method": ["etkf", "enkf"],
    "output.trajectory": True,
}
SAMPLE = {"sample.points": 4, "sample.range.noise.sigma": {"lower": 1.0, "upper": 3.0}}


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("xarray") / "grid.zarr"
    nenkf_dask.run(small(GRID), out, client=client, pack="auto", progress=False)
    return out


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "a.zarr")


def summary(store):
    return json.loads(nenkf_here("show", store, "--json").stdout)


def test_a_variable_can_be_added(run, original, store):
    xr.open_zarr(store)["rmse"].mean("repeat").rename("mean_score").to_zarr(store, mode="a")
    assert summary(store) == summary(original)
    xr.testing.assert_identical(run(small(GRID), store).drop_vars("mean_score"), open_store(original))
    assert xr.open_zarr(store).attrs == xr.open_zarr(original).attrs
    assert xr.open_zarr(store)["mean_score"].notnull().all()


def test_a_variable_that_brings_sorted_coordinates_along_mislabels_no_run(run, original, store):
    xr.open_zarr(store)["rmse"].mean("repeat").sortby("noise_sigma").rename("mean").load().to_zarr(store, mode="a")
    assert "the values of noise_sigma are lost or changed" in nenkf_here("show", store).stderr
    with pytest.warns(UserWarning, match="noise_sigma"):
        run(small(GRID), store)
    assert summary(store) == summary(original)


@pytest.mark.parametrize(
    ("change", "copied"),
    [
        (lambda results: results.sortby(["noise_sigma", "filter_method"]).sortby("repeat", ascending=False), 24),
        (lambda results: results.transpose().sortby("cycle", ascending=False), 24),
        (lambda results: results.sel(noise_sigma=[4.0, 2.0], repeat=[1]), 8),
        (lambda results: results.sel(noise_sigma=0.5, filter_rotate=True), 4),
    ],
)
def test_reuse_finds_runs_by_their_coordinates(run, original, tmp_path, capsys, change, copied):
    change(open_store(original).load()).to_zarr(tmp_path / "copy.zarr")
    reused = run(small(GRID), reuse=tmp_path / "copy.zarr", progress=True)
    assert f"Copied {copied} finished runs" in capsys.readouterr().err
    xr.testing.assert_identical(reused, open_store(original))


def test_reuse_finds_a_samples_points_by_their_coordinates(run, tmp_path, capsys):
    whole = run(small(SAMPLE))
    whole.sortby("noise_sigma").to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_identical(run(small(SAMPLE), reuse=tmp_path / "copy.zarr", progress=True), whole)
    assert "Copied 4 finished runs" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda results: results.isel(cycle=slice(10)), "only a part of each run's analysis_mean"),
        (lambda results: results.isel(repeat=0), "select with lists"),
        (lambda results: results.drop_vars("spread"), "lacks the variable spread"),
        (lambda results: results.assign(rmse=results["rmse"].astype("float32")), "only a part of each run's rmse"),
        (lambda results: results.sel(noise_sigma=2.0, drop=True), "lacks the variable noise_sigma"),
        (lambda results: results.assign_coords(noise_sigma=results["noise_sigma"] ** 2), "noise_sigma"),
    ],
)
def test_reuse_refuses_a_copy_that_has_less_than_whole_runs(run, original, tmp_path, change, words):
    change(open_store(original).load()).drop_encoding().to_zarr(tmp_path / "copy.zarr")
    with pytest.raises(InputError, match=words):
        run(small(GRID), reuse=tmp_path / "copy.zarr")


def test_a_sorted_and_transposed_copy_is_shown_and_can_be_overwritten_but_not_continued(run, original, tmp_path):
    copy = tmp_path / "copy.zarr"
    turned = xr.open_zarr(original, chunks=None).sortby("noise_sigma").transpose()
    turned.to_zarr(copy)
    for key in ("runs", "best", "scores"):
        assert summary(copy)[key] == summary(original)[key]
    assert repr(nenkf_dask.report(turned)) == repr(nenkf_dask.report(copy))
    with pytest.raises(InputError, match=r"as happens when xarray saves it.*--reuse"):
        run(small(GRID), copy)
    assert run(small(), copy, overwrite=True)["status"].shape == (1,)


def test_what_is_returned_can_be_masked_and_plotted(run):
    results = run(small(PRIOR | {"estimate.prior.model.a0": {"mean": 19.0, "std": 0.5}, "estimate.filters": 4}))
    masked = results.where(results.status == 1)
    assert masked["reason"].values.tolist() == [""]
    assert repr(nenkf_dask.report(masked)) == repr(nenkf_dask.report(results))
    (line,) = results["estimate"].plot.line(x="parameter", ax=matplotlib.figure.Figure().subplots())
    assert list(line.get_xdata()) == ["noise.sigma", "model.a0"]
