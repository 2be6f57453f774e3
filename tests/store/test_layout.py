"""A store as a user meets it with xarray."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, small


def test_plain_xarray_opens_it_without_a_warning(run, tmp_path):
    grid = {"grid.filter.inflation": {"start": 1.0, "stop": 1.15, "step": 0.05}, "grid.estimate.filters": [3, 4]}
    grid |= {"grid.filter.rotate": [False], "grid.estimate.method": ["etkf"]}
    returned = run(small(PRIOR | grid), tmp_path / "a.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = xr.open_zarr(tmp_path / "a.zarr").compute(scheduler="sync")
    xr.testing.assert_identical(dataset, returned)
    point = dataset.sel(filter_inflation=1.15, estimate_filters=3, filter_rotate=False, estimate_method="etkf")
    assert point["theta"].dims == ("repeat", "outer_cycle", "member", "parameter")
    assert point["theta"].notnull().sum(["repeat", "outer_cycle", "parameter"]).values.tolist() == [9, 9, 9, 0]
    assert point["estimate"].sel(parameter="noise.sigma").item() == pytest.approx(point["theta"][0, -1].mean().item())
    assert all("long_name" in variable.attrs for variable in dataset.variables.values())
    assert dataset.attrs["format_version"] == dataset.attrs["edition"] == 3
    assert json.loads(dataset.attrs["versions"])["numpy"] == np.__version__
    assert not list((tmp_path / "a.zarr").rglob("*.npz"))
