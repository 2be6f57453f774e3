"""Samples and ranges: their points, their stores, and what is refused."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc
from support import PRIOR, nenkf_here, small
from trial_process import one_trial_process  # noqa: F401

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.experiment.sweep.sample import sobol
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import Status
from nenkf_dask.store.stored_plans import stored_plan
from nenkf_dask.store.writer import Writer
from nenkf_dask.views.summary import summarize

SAMPLE = {
    "sample.points": 8,
    "sample.range.noise.sigma": {"lower": 0.5, "upper": 4, "log": True},
    "sample.range.filter.inflation": {"lower": 1.0, "upper": 1.2},
    "sample.range.filter.members": {"lower": 10, "upper": 12},
}
TOML = "cycles = 20\nmodel.name = 'lorenz96-truncated'\nnoise.sigma = 2.0\ntruth.spinup_time = 5.0\n"


def values(settings):
    return {axis.path: axis.values for axis in checked_plan(small(settings)).axes}


@pytest.mark.parametrize("seed", range(3))
def test_a_sobol_sample_is_even_and_grows_at_its_end(seed):
    points = sobol(256, 5, seed)
    np.testing.assert_array_equal(np.sort((256 * points).astype(int), axis=0).T, np.tile(np.arange(256), (5, 1)))
    assert qmc.discrepancy(points) < qmc.discrepancy(np.random.default_rng(seed).random((256, 5))) / 5
    np.testing.assert_array_equal(sobol(300, 5, seed)[:256], points)
    assert not np.array_equal(sobol(256, 5, seed + 1), points)


def test_the_points_never_change_since_stores_have_to_continue():
    assert (sobol(2, 2, 0) * 2**32).tolist() == [[2968811710, 3677149159], [821328062, 1529665511]]


def test_ranges_are_linear_logarithmic_or_whole():
    found = values(SAMPLE | {"sample.points": 192})
    assert np.median(found["noise.sigma"]) == pytest.approx(2**0.5, rel=0.02)
    assert np.mean(found["filter.inflation"]) == pytest.approx(1.1, abs=0.002)
    assert np.bincount(found["filter.members"])[10:] == pytest.approx([64, 64, 64], abs=2)
    assert values(dict(reversed(SAMPLE.items()))) == values(SAMPLE)


@pytest.mark.parametrize(
    ("path", "entry", "expected"),
    [
        ("noise.sigma", {"start": 0.1, "stop": 10, "count": 5, "log": True}, [0.1, 0.316228, 1, 3.16228, 10]),
        ("noise.sigma", {"start": 1, "stop": 2, "count": 3}, [1, 1.5, 2]),
        ("filter.members", {"start": 5, "stop": 40, "count": 4, "log": True}, [5, 10, 20, 40]),
        ("filter.members", {"start": 2, "stop": 4, "count": 9, "log": True}, [2, 3, 4]),
    ],
)
def test_a_range_of_the_grid_may_have_a_count(path, entry, expected):
    assert values({f"grid.{path}": entry})[path] == expected


def test_a_parameter_may_still_be_named_like_a_key_of_a_range(tmp_path):
    (tmp_path / "a.py").write_text("def step(x, forcing, t, dt, count, log):\n    return x * log / count")
    model = {"name": f"{tmp_path}/a.py:step", "size": 1, "dt": 1.0, "count": 2, "log": 0.5}
    grid = {"model.count": [1, 2], "truth.model.log": [0.1, 0.2], "truth": {"model": {"count": [3, 4]}}}
    plan = checked_plan(Experiment(model=model, initial={"mean": 1.0, "std": 1.0}, grid=grid))
    assert [axis.path for axis in plan.axes] == ["model.count", "truth.model.log", "truth.model.count"]


def test_each_point_has_the_bits_of_the_same_point_of_a_grid(run, tmp_path):
    results = run(small(SAMPLE | {"repeats": 2, "grid.filter.rotate": [False, True]}), tmp_path / "a.zarr")
    assert results["rmse"].dims == ("filter_rotate", "point", "repeat")
    assert xr.open_zarr(tmp_path / "a.zarr")["rmse"]["noise_sigma"].dims == ("point",)
    for number in (0, 3, 7):
        point = results.isel(point=number, filter_rotate=1)
        grid = {array.attrs["path"]: [array.item()] for array in point.coords.values() if "path" in array.attrs}
        alone = run(small({"repeats": 2, "grid": grid}), pack=1)
        np.testing.assert_array_equal(alone["rmse"].squeeze(), point["rmse"])
    best = results["rmse"].mean("repeat").argmin(...)
    assert summarize(results)["best"]["point"]["noise.sigma"] == results["noise_sigma"][best["point"]].item()
    rows = nenkf_here("show", tmp_path / "a.zarr", "--csv").stdout.splitlines()
    assert rows[0].startswith("filter.rotate,point,filter.inflation,filter.members,noise.sigma,repeat,status")
    assert Experiment(**json.loads(results.attrs["experiment"])).to_dict()["sample"]["points"] == 8


def test_more_points_extend_a_sample_and_only_the_new_ones_are_computed(run, tmp_path):
    old = run(small(SAMPLE), tmp_path / "old.zarr")
    with Writer(tmp_path / "old.zarr") as writer:
        marked = {"spread": np.full(8, -1.0), "status": np.full(8, Status.DONE)}  # Computing a run again loses this.
        writer.put(Results(np.arange(8), marked))
        writer.flush()
    settings = SAMPLE | {"sample.points": 16, "repeats": 2}
    new = run(small(settings), reuse=tmp_path / "old.zarr")
    assert np.argwhere(new["spread"].values == -1).tolist() == [[point, 0] for point in range(len(old["point"]))]
    xr.testing.assert_equal(new["rmse"], run(small(settings))["rmse"])
    assert (run(small(SAMPLE | {"sample.seed": 1}), reuse=tmp_path / "old.zarr")["spread"] > 0).all()
    with pytest.raises(InputError, match=r"sample \(its paths\)"):
        run(small(SAMPLE | {"sample.range.filter.members": None}), reuse=tmp_path / "old.zarr")


def test_a_store_of_a_file_of_points_continues_without_the_file_and_notices_a_changed_one(run, tmp_path):
    file = tmp_path / "points.csv"
    file.write_text("noise.sigma,filter.members\n1.5,10\n2.5,20\n")
    experiment = small({"sample.file": file})
    with Writer.create(tmp_path / "a.zarr", checked_plan(experiment)) as writer:
        file.rename(tmp_path / "away")
        assert [axis.values for axis in stored_plan(writer.path).axes] == [[1.5, 2.5], [10, 20]]
    (tmp_path / "away").rename(file)
    frame = run(small({"sample.file": pd.read_csv(file)}))
    xr.testing.assert_equal(run(experiment, tmp_path / "a.zarr")["rmse"], frame["rmse"])
    file.write_text("noise.sigma,filter.members\n1.5,10\n2.6,20\n")
    with pytest.raises(InputError, match=r"sample \(its points\)"):
        run(experiment, tmp_path / "a.zarr")


def test_points_whose_noise_does_not_exist_are_skipped_and_counted(run):
    noise = {"structure": "homogeneous", "covariances": [4.0, 0, 0, 0, 0]}
    results = run(
        small({"noise": noise, "sample.points": 8, "sample.range.noise.covariances[1]": {"lower": 0, "upper": 4}})
    )
    is_covariance = results["noise_covariances_1"] <= 2  # The smallest eigenvalue is 4 - 2 c.
    assert (results["status"] == xr.where(is_covariance, Status.DONE, Status.SKIPPED)).all()
    assert summarize(results)["warnings"][0].startswith("4 of the points are skipped")


def test_a_sample_of_estimates_can_be_refined(run, client, tmp_path):
    settings = PRIOR | {
        "estimate.filters": 3,
        "sample.points": 2,
        "sample.range.filter.inflation": {"lower": 1, "upper": 2},
    }
    best = summarize(run(small(settings), tmp_path / "a.zarr"))["best"]["point"]
    search = nenkf_dask.refine(tmp_path / "a.zarr", step=1.0, client=client, progress=False)
    assert search["filter_inflation"].values.tolist() == [best["filter.inflation"]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[grid]\n"noise.sigma" = { start = 2, stop = 2, count = 3 }', "is empty"),
        ('[grid]\n"noise.sigma" = { start = 3, stop = 2, count = 3 }', "is reversed"),
        ('[grid]\n"noise.sigma" = { start = 0, stop = 2, count = 3, log = true }', "cannot reach 0"),
        ('[grid]\n"noise.sigma" = { start = 1, stop = 2, step = 0.5, log = true }', "give count"),
        ('[grid]\n"noise.sigma" = { start = 1, stop = 2, step = 0.5, count = 3 }', "both step and count"),
        ('[grid]\n"noise.sigma" = { start = 1, stop = 2, count = 1 }', "at least 2"),
        ('[grid]\n"noise.sigma" = { start = 1, stop = 2, count = 1000000000000 }', "over the limit"),
        ('[grid]\n"noise.sigma" = [1, 2]\nrepeats = 4', "Move it above the first table"),
        ("[sample]", "needs a table [sample.range]"),
        ("[sample]\npoints = 4\nrange = {}", "sample.range is empty"),
        ('[sample.range]\n"noise.sigma" = { lower = 1, upper = 2 }', "sample.points is missing"),
        ('R"noise.sigma" = { lower = 2, upper = 2 }', "is empty"),
        ('R"noise.sigma" = { lower = 3, upper = 2 }', "is reversed"),
        ('R"noise.sigma" = { lower = 0, upper = 2, log = true }', "cannot reach 0"),
        ('R"noise.sigma" = { lower = -2, upper = 2 }', "Every value of sample.noise.sigma"),
        ('R"noise.sigma" = { lower = 1, uper = 2 }', "Did you mean 'upper'"),
        ('R"noise.sigma" = [1, 2]', "such as { lower = 1.0, upper = 3.0 }"),
        ('R"noise.sigmas" = { lower = 1, upper = 2 }', "Did you mean 'noise.sigma'"),
        ('R"cycles" = { lower = 10, upper = 20 }', "cannot be sampled"),
        ('R"repeats" = { lower = 1, upper = 2 }', "cannot be swept"),
        ('R"noise.sigma" = { lower = 1, upper = 2 }\n[grid]\n"noise.sigma" = [1, 2]', "both swept and sampled"),
        (
            'R"noise.sigma" = { lower = 1, upper = 2 }\n[estimate.prior]\n"noise.sigma" = { mean = 1, std = 1 }',
            "sampled and",
        ),
        ('[sample]\nfile = "unknown.csv"', "noise.colour is not a setting"),
        ('[sample]\nfile = "unknown.csv"\npoints = 3', "no effect beside sample.file"),
        ('[sample]\nfile = "absent.csv"', "absent.csv"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written(text, message, tmp_path):
    (tmp_path / "unknown.csv").write_text("noise.sigma,noise.colour\n1,2\n")
    (tmp_path / "a.toml").write_text(TOML + text.replace('R"', '[sample]\npoints = 4\n[sample.range]\n"'))
    answer = nenkf_here("run", tmp_path / "a.toml", "--out", tmp_path / "a.zarr")
    assert (answer.returncode, len(answer.stderr.splitlines())) == (2, 1)
    assert message in answer.stderr
    assert not (tmp_path / "a.zarr").exists()
