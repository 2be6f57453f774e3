"""Long tables, grids and errors for each value, as the filter gets them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.planning.trial import checked_plan

NAN = np.nan
LONG = "date,value,station\n2020-01-01,1.5,S10\n2020-01-01,2.5,S2\n2020-01-03,1.6,S10\n"
WITH_ERRORS = "day,site,flow,temp,sd\n1,7,1.5,8,0.1\n0,7,2.5,9,0.2\n0,NA,3.5,10,0.3\n"


def measurements(tmp_path, source, size, settings):
    if isinstance(source, str):
        (tmp_path / "obs.csv").write_text(source)
        source = tmp_path / "obs.csv"
    experiment = Experiment(model={"name": "lorenz96", "size": size, "dt": 1.0}, initial={"mean": 0.0, "std": 1.0})
    settings = {"observations.file": source, "observations.error_std": 1.0, **settings}
    return checked_plan(experiment.with_settings(settings)).inputs.measurements


@pytest.mark.parametrize(
    ("columns", "values", "variables"),
    [
        ({"value": 2}, [[2.5, 1.5], [NAN, 1.6]], [2, 3]),
        ({"S10": 0, "S2": 3}, [[1.5, 2.5], [1.6, NAN]], [0, 3]),
        ({"value[S2]": 1}, [[2.5], [NAN]], [1]),
    ],
)
def test_a_long_table_gives_a_column_for_each_station(tmp_path, columns, values, variables):
    settings = {"model.time_unit": "1D", "observations.station": "Station", "observations.columns": columns}
    data = measurements(tmp_path, LONG, 4, settings)
    np.testing.assert_array_equal(data.values, values)
    assert (data.variables, data.elapsed.tolist()) == (variables, [0, 2])


def test_a_long_table_with_several_quantities_and_errors(tmp_path):
    settings = {"observations.station": "site", "observations.error_columns": {"flow": "sd"}}
    data = measurements(tmp_path, WITH_ERRORS, 4, settings | {"observations.time": "day"})
    assert data.columns == ["flow[7]", "flow[NA]", "temp[7]", "temp[NA]"]
    np.testing.assert_array_equal(data.values, [[2.5, 3.5, 9, 10], [1.5, NAN, 8, NAN]])
    np.testing.assert_array_equal(data.errors, [[0.2, 0.3, NAN, NAN], [0.1, 1, NAN, NAN]])


SITES = "site,x\nS10,2.5\nOther,1.0\nS2,0.5\n"


@pytest.mark.parametrize("columns", [None, {"value": 0}, {"S2": 2, "S10": 0}])
def test_stations_find_their_named_locations(tmp_path, columns):
    (tmp_path / "sites.csv").write_text(SITES)
    settings = {"model.time_unit": "1D", "observations.station": "station", "observations.columns": columns}
    data = measurements(tmp_path, LONG, 4, settings | {"observations.locations": tmp_path / "sites.csv"})
    assert dict(zip(data.columns, data.variables, strict=True)) == {"value[S2]": 2, "value[S10]": 0}


@pytest.mark.parametrize(
    ("sites", "columns"), [(SITES, {"S2": 0, "S10": 2}), (SITES.replace("S2", "S3"), {"value": 0})]
)
def test_a_station_is_never_put_at_another_ones_location(tmp_path, sites, columns):
    (tmp_path / "sites.csv").write_text(sites)
    settings = {"model.time_unit": "1D", "observations.station": "station", "observations.columns": columns}
    with pytest.raises(InputError, match=r"'value\[S2\]' would be observed at 'S10'|'S2', which is none of the"):
        measurements(tmp_path, LONG, 4, settings | {"observations.locations": tmp_path / "sites.csv"})


def test_a_column_of_inputs_is_not_taken_for_an_observation(tmp_path):
    text = "t,forcing,a,b,c,d\n0,8,1,2,3,4\n1,8,1,2,3,4\n"
    data = measurements(tmp_path, text, 4, {"inputs": {"file": tmp_path / "obs.csv", "columns": ["forcing"]}})
    assert data.columns == ["a", "b", "c", "d"]


def gridded(tmp_path, **variables):
    arrays = {name: (("time", "lat", "lon"), values) for name, values in variables.items()}
    xr.Dataset(arrays, {"time": np.arange(5)}).to_netcdf(tmp_path / "grid.nc")
    return tmp_path / "grid.nc"


def test_a_mostly_empty_grid_is_flattened_row_by_row_with_its_errors(tmp_path):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((5, 2, 3)) < 0.3, rng.normal(size=(5, 2, 3)), NAN)
    settings = {"space.shape": [2, 3], "observations.error_columns": {"y": "sd"}, "observations.error_std": None}
    data = measurements(tmp_path, gridded(tmp_path, y=values, sd=abs(values)), 6, settings)
    np.testing.assert_array_equal(data.values, values.reshape(5, 6))
    np.testing.assert_array_equal(data.errors, np.nan_to_num(abs(values), nan=1).reshape(5, 6))


def test_a_grid_with_its_axes_swapped_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"has the shape \[2, 3\], but space.shape is \[3, 2\]"):
        measurements(tmp_path, gridded(tmp_path, y=np.ones((5, 2, 3))), 6, {"space.shape": [3, 2]})


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (LONG, {"columns": {"value": 0}}, "name their column in observations.station"),
        (LONG, {"station": "site"}, "observations.station: .* has no column 'site'"),
        (LONG, {"station": "station", "columns": {"S3": 0}}, "no column or station 'S3'"),
        (LONG + "2020-01-03,9,S10\n", {"station": "station"}, "line 5: station 'S10' has the same time in line 4"),
        (LONG + "2020-01-04,9,s2.\n", {"station": "station"}, "line 5: 's2.' may be the station 'S2'"),
        (LONG + "2020-01-04,9,\n", {"station": "station", "columns": {"value": 0}}, "line 5.* names no station"),
        (WITH_ERRORS, {"station": "site", "time": "day", "columns": {"7": 0}}, r"Name one, as 'flow\[7\]'"),
        ("t,y,sd\n0,1,0.1\n1,2,\n", {"columns": {"y": 0}, "error_columns": {"y": "sd"}}, "time 1.*'sd' is missing"),
        ("t,y,sd\n0,1,0.1\n1,2,0\n", {"columns": {"y": 0}, "error_columns": {"y": "sd"}}, "'sd' is 0"),
        ("t,y,sd\n0,1,0.1\n", {"columns": {"y": 0}, "error_columns": {"y": "sd"}}, "error_std has no effect"),
        ("t,y,sd\n0,1,0.1\n", {"columns": {"y": 0}, "error_columns": {"z": "sd"}}, "'z' is not among"),
    ],
)
def test_faults(tmp_path, text, settings, message):
    settings = {f"observations.{key}": value for key, value in settings.items()} | {"model.time_unit": "1D"}
    with pytest.raises(InputError, match=message):
        measurements(tmp_path, text, 4, settings)


@pytest.mark.parametrize(
    ("observed", "driving", "unit", "dt", "times"),
    [
        ([3, 4], [1, 2, 3], None, 1.0, [1, 2, 3]),
        (["2020-03-01", "2020-03-02"], ["2020-02-28", "2020-03-01"], "1D", 0.5, [-2, 0]),
        (["2020-03-01", "2020-04-01"], ["2019-12-01", "2020-02-01", "2020-04-01"], "1 month", 1.0, [-3, -1, 1]),
        ([1991, 1992], [1989, 1990, 1991], "1 month", 1.0, [-24, -12, 0]),
    ],
)
def test_inputs_are_on_the_clock_of_the_observations(observed, driving, unit, dt, times):
    name = "year" if observed[0] == 1991 else "time"
    experiment = Experiment(
        model={"name": "lorenz96", "size": 4, "dt": dt, **({"time_unit": unit} if unit else {})},
        initial={"mean": 0.0, "std": 1.0},
        observations={"file": pd.DataFrame({name: observed, "y": 1.0}), "columns": {"y": 0}, "error_std": 1.0},
        inputs={"file": pd.DataFrame({name: driving, "Heat (W)": 8.0}), "columns": {"forcing": "heat"}},
    )
    np.testing.assert_allclose(checked_plan(experiment).inputs.series.times, times)
