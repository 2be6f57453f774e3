"""A file that cannot be used is refused for its true cause, and absent data are not taken for values."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import xarray as xr

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.trial import checked_plan

SERIES = xr.Dataset({"y": ("time", [23.0, 23.5, 23.0, 23.5, 23.0, 23.5])}, {"time": np.arange(6.0)})


def test_other_formats_are_named(plan):
    scipy.io.savemat("flow.mat", {"flow": np.arange(3.0)})
    Path("flow.parquet").write_bytes(b"PAR1\x15\x00\x15\x00PAR1")
    for file, cause in (("flow.mat", "a MATLAB file"), ("flow.parquet", "a Parquet file")):
        with pytest.raises(InputError, match=cause):
            plan({}, {"observations.file": file})


def test_a_script_with_windows_line_ends(experiment):
    Path("model.sh").write_bytes(b"#!/bin/sh\r\ncp state.in state.out\r\n")
    Path("model.sh").chmod(0o755)
    with pytest.raises(InputError, match="Windows line ends"):
        checked_plan(experiment({"obs.csv": "t,y|0,1|1,2"}, {"model.name": "command", "model.command": ["./model.sh"]}))


def test_a_long_table_of_inputs(plan):
    files = {"obs.csv": "t,y|0,1|1,2", "rain.csv": "t,site,rain|0,a,1|0,b,2|1,a,1|1,b,2"}
    with pytest.raises(InputError, match="Inputs need a column for each station"):
        plan(files, {"model.name": "models.py:tank", "inputs": {"file": "rain.csv", "columns": ["rain"]}})


def test_a_table_of_r_with_names_for_its_rows(plan):
    made = plan({"obs.csv": '"t","flow"|"1",10,5.5|"2",20,NA|"3",30,7.5'}, {"observations.columns": {"flow": 0}})
    assert made.inputs.measurements.times.tolist() == [10, 20, 30]
    np.testing.assert_array_equal(made.inputs.measurements.values[:, 0], [5.5, np.nan, 7.5])


@pytest.mark.parametrize("lost", [1, 8, 60])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_classic_netcdf_file_that_is_cut_off(plan, lost, unlimited):
    SERIES.to_netcdf("obs.nc", format="NETCDF3_CLASSIC", unlimited_dims=unlimited)
    assert plan({}, {"observations.file": "obs.nc"}).inputs.measurements.values[-1, 0] == 23.5
    Path("obs.nc").write_bytes(Path("obs.nc").read_bytes()[:-lost])
    with pytest.raises(InputError, match="cut off"):
        plan({}, {"observations.file": "obs.nc"})


@pytest.mark.parametrize("version", [2, 3])
def test_a_chunk_that_was_never_written_is_missing(plan, version):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -32768}
    SERIES.chunk(3).to_zarr("obs.zarr", zarr_format=version, encoding={"y": packing}, compute=False, consolidated=False)
    SERIES.isel(time=slice(3)).to_zarr("obs.zarr", region={"time": slice(0, 3)}, consolidated=False)
    made = plan({}, {"observations.file": "obs.zarr"})
    np.testing.assert_allclose(made.inputs.measurements.values[:, 0], [23, 23.5, 23, np.nan, np.nan, np.nan])


def test_an_absent_chunk_that_reads_as_zeros_gets_a_warning(plan):
    SERIES.astype(int).to_zarr("obs.zarr", encoding={"y": {"chunks": 3}}, consolidated=False)
    Path("obs.zarr/y/c/1").unlink()
    assert "read as 0" in doubts_about(plan({}, {"observations.file": "obs.zarr"}))[0]


def test_a_station_for_each_row_takes_no_square_of_memory(plan):
    files = {"obs.csv": "t,cast,y|" + "|".join(f"{row},P{row},1.5" for row in range(10_000))}
    settings = {"model.size": 10_000, "observations.station": "cast", "observations.columns": {"y": 0}}
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="10,000 times and 10,000 stations"):
            plan(files, settings)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100e6  # The square would take 800 MB.
