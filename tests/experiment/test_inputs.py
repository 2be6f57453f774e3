"""Observation files as an experiment takes them in."""

import pytest
import xarray as xr
from support import SWEEPS

from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.planning.trial import checked_plan


def plan_with(file):
    settings = {"observations.file": file, "observations.columns": None, "observations.time": None}
    return checked_plan(Experiment.load(SWEEPS / "nile.toml", settings))


def test_a_table_with_a_column_per_month_is_shown_the_way_through_pandas(tmp_path):
    (tmp_path / "nino.txt").write_text("year Jan Feb Mar\n1950 24.5 25.0 25.7\n1951 25.2 25.7 26.9\n")
    with pytest.raises(InputError, match=r"(?s)3 columns and the model has 1.*pandas.read_csv"):
        plan_with(tmp_path / "nino.txt")


def test_a_zarr_store_whose_path_looks_like_a_chain_of_urls(tmp_path):
    xr.Dataset({"y": ("time", [1.5, 2.5])}, {"time": [0, 1]}).to_zarr(tmp_path / "plain", consolidated=False)
    store = (tmp_path / "plain").rename(tmp_path / "a::b")
    assert plan_with(store).inputs.measurements.values.ravel().tolist() == [1.5, 2.5]
