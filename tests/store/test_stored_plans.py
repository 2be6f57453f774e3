"""A store stands for its own experiment: not for one with other defaults, and not for one whose files it got."""

import shutil

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, nenkf_here, small

from nenkf_dask.store.planning import plan_of
from nenkf_dask.studies.lattice import lattice_around


def test_the_defaults_of_swept_models_do_not_reach_the_truth(run, tmp_path):
    run(small({"grid.model.name": ["lorenz96"], "model.size": 8, "model.dt": 0.005}), tmp_path / "a.zarr")
    nature = plan_of(tmp_path / "a.zarr").variants[0].nature
    assert (nature.model.name, nature.settings.values[nature.noise.phi_place]) == ("lorenz96-truncated", 0.984)


def test_defaults_follow_what_is_set_on_a_store_as_they_do_in_its_file(run, tmp_path):
    experiment = small(PRIOR | {"estimate.method": "likelihood", "estimate.filters": 4, "cycles": 20})
    run(experiment, tmp_path / "a.zarr")
    settings = {"cycles": 400, "filter.localization": 2.0, "estimate.shared_noise": False}
    assert plan_of(tmp_path / "a.zarr", settings).resolved == plan_of(experiment, settings).resolved


def test_a_copy_over_another_experiments_store_does_not_take_its_runs(run, tmp_path):
    first, second = (small({"grid.noise.sigma": [1.0, 2.0], "filter.inflation": value}) for value in (1.0, 1.3))
    run(first, tmp_path / "copy.zarr")
    expected = run(second, tmp_path / "b.zarr")
    no_chunks = shutil.ignore_patterns("c.*")
    shutil.copytree(tmp_path / "b.zarr", tmp_path / "copy.zarr", ignore=no_chunks, dirs_exist_ok=True)
    assert "2 of the finished runs have lost values" in nenkf_here("show", tmp_path / "copy.zarr").stdout
    xr.testing.assert_equal(run(second, tmp_path / "copy.zarr"), expected)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_search_finds_the_estimate_of_a_sorted_copy_by_its_labels(run, tmp_path):
    priors = PRIOR | {"estimate.prior.model.a0": {"mean": 19.0, "std": 0.5}, "estimate.filters": 4}
    results = run(small(priors | {"grid.filter.members": [3, 30]}))
    results.sel(filter_members=[30]).sortby("parameter").drop_encoding().to_zarr(tmp_path / "sorted.zarr")
    lattice = lattice_around(tmp_path / "sorted.zarr", {"noise.sigma": 0.1}, {})
    estimate = results["estimate"].sel(filter_members=30).mean("repeat")
    assert lattice.held == {"filter.members": 30, "model.a0": estimate.sel(parameter="model.a0")}
    np.testing.assert_allclose(lattice.centre["noise.sigma"], estimate.sel(parameter="noise.sigma"), atol=1e-3)
