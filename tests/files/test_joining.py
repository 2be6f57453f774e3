"""Files that name their stations, axes or columns are joined by those names."""

import os
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import analysis_means
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.views.check_report import timed_outlook

SHUFFLES = int(os.environ.get("NENKF_SHUFFLES", 12))
SITES = "name,id,x|Upper,S3,0|Middle,S2,1|Lower,S1,2"
LONG = "t,id,level|0,S3,10|0,S2,20|0,S1,30"
AT_SITES = {"model.size": 3, "space.coordinates": "sites.csv"}


def observed(plan):
    """The first value of each observed variable, in the order of the variables."""
    record = plan.inputs.measurements
    return record.values[0, np.argsort(record.variables)].tolist()


@pytest.mark.parametrize(
    ("sites", "table", "station"),
    [
        (SITES, LONG, "id"),
        (SITES, "t,Lower (m),Middle (m),Upper (m)|0,30,20,10", None),
        ("station,x|30,0|20,1|10,2", "t,station,level|0,10,30|0,20,20|0,30,10", "station"),
        ("gauge,x|003,0|002,1|001,2", "t,gauge,level|0,1,30|0,2,20|0,3,10", "gauge"),
        ("id,x|3,0|2,1|1,2", "t,001,002,003|0,30,20,10", None),
    ],
)
def test_stations_go_to_the_cells_of_their_names(plan, sites, table, station):
    settings = AT_SITES | {"observations.station": station}
    assert observed(plan({"sites.csv": sites, "obs.csv": table}, settings)) == [10, 20, 30]


def test_so_do_those_of_a_netcdf_file(plan):
    levels = xr.DataArray([[30.0, 20, 10]], {"time": [0.0], "station": ["Lower", "Middle", "Upper"]}, name="level")
    levels.to_netcdf("obs.nc")
    assert observed(plan({"sites.csv": SITES}, AT_SITES | {"observations.file": "obs.nc"})) == [10, 20, 30]


@pytest.mark.parametrize("table", [LONG.replace("S2", "S9"), LONG.replace("S", "T")])
def test_a_name_that_matches_nothing_is_refused(plan, table):
    with pytest.raises(InputError, match="none of the places' names"):
        plan({"sites.csv": SITES, "obs.csv": table}, AT_SITES | {"observations.station": "id"})


@pytest.mark.parametrize("columns", [{"temp": 0, "salt": 2}, None])
def test_each_field_has_its_stations(plan, columns):
    files = {"sites.csv": "name,x|Upper,0|Lower,1", "obs.csv": "t,site,temp,salt|0,Upper,1,30|0,Lower,2,35"}
    settings = {"model.size": 4, "space.fields": 2, "observations.station": "site", "observations.columns": columns}
    assert observed(plan(files, AT_SITES | settings)) == [1, 2, 30, 35]


def test_a_list_of_errors_follows_the_written_columns_or_is_refused(plan):
    files = {"sites.csv": SITES, "obs.csv": LONG}
    settings = AT_SITES | {"observations.station": "id", "observations.error_std": [0.1, 0.2, 0.3], "compiled": False}
    with pytest.raises(InputError, match="Name the columns in the order of that list"):
        plan(files, settings)
    report = timed_outlook(plan(files, settings | {"observations.columns": {"S2": 1, "S3": 0, "S1": 2}}), 1, 1, [])
    assert "level[S2] -> cell 1 at (1), error 0.1" in report
    assert "level[S1] -> cell 2 at (2), error 0.3" in report


@pytest.mark.parametrize(
    "cells",
    [
        "lat,lon|60,10|60,14",
        "gauge_lat,gauge_lon|60,10|60,14",
        "lat,lon|degN,degE|60,10|60,14",
        "# lat,lon|60,10|60,14",
        '"lat" "lon"|"A" 60 10|"B" 60 14',
        "Latitude (deg)\tLongitude (deg)|60\t10|60\t14",
        "name,lat,,note,lon|A,60,,new,10|B,60,,,14|Total,120,,,24",
        "lon;lat|10,0;60|14,0;60",
    ],
)
def test_latitude_and_longitude_go_by_their_headers(plan, cells):
    files = {"cells.csv": cells, "obs.csv": "t,y|0,1", "first.csv": "-1,-1|0,0|1,1"}
    settings = {
        "model.size": 2,
        "initial": {"file": "first.csv"},
        "observations.columns": {"y": 0},
        "space": {"coordinates": "cells.csv", "sphere": True},
        "filter": {"members": 3, "localization": 200.0},
        "compiled": False,
    }
    # The cells are 222 km apart, where the taper g gives the gain g / (1 + g).
    np.testing.assert_allclose(analysis_means(plan(files, settings))[0, 0], [0.5, 0.1213], atol=1e-4)


def test_a_site_on_a_grid_has_the_axes_of_the_grid(plan):
    settings = {"model.size": 9, "space.shape": [3, 3], "observations.locations": "site.csv"}
    made = plan({"site.csv": "lat,lon|0,2", "obs.csv": "t,y|0,1"}, settings)
    assert made.variants[0].system.network.locations.tolist() == [[0, 2]]


def test_a_site_beyond_a_great_circle_is_told_so(plan):
    space = {"coordinates": [[0, 40], [5, 40], [0, 45], [5, 45]], "sphere": True}
    with pytest.raises(InputError, match="an edge is a great circle"):
        plan({"obs.csv": "t,y|0,1"}, {"model.size": 4, "space": space, "observations.locations": [[2.5, 40.02]]})


@pytest.mark.parametrize("first", ["Lower,Upper,Middle|3,1,2", "name,value|Lower,3|Upper,1|Middle,2", "S1,3|S3,1|S2,2"])
def test_a_first_state_goes_by_its_names(plan, first):
    files = {"sites.csv": SITES, "obs.csv": "t,Upper|0,", "first.csv": first}
    files["obs.csv"] += "|1,1"
    made = plan(files, AT_SITES | {"initial": {"file": "first.csv", "std": 1e-9}})
    np.testing.assert_allclose(analysis_means(made)[0, 0], [1, 2, 3], atol=1e-6)


@pytest.mark.parametrize("value", ["nan", "-9999", "9.96921e36"])
def test_a_first_state_with_a_missing_value_is_refused(plan, value):
    files = {"obs.csv": "t,a,b,c|0,1,1,1", "first.csv": f"{value},15,15"}
    with pytest.raises(InputError, match=r"space\.mask"):
        plan(files, {"model.size": 3, "initial": {"file": "first.csv", "std": 1.0}})


@pytest.mark.parametrize("change", [xr.DataArray.transpose, lambda field: field.sortby("lat", ascending=False)])
def test_square_arrays_that_run_differently_are_refused(plan, change):
    field = xr.DataArray([[1.0, 2], [3, 4]], {"lat": [0.0, 1], "lon": [5.0, 6]}, name="sst")
    field.expand_dims(time=[0.0]).to_netcdf("obs.nc")
    change(field).to_netcdf("first.nc")
    settings = {"model.size": 4, "space.shape": [2, 2], "observations.file": "obs.nc"}
    with pytest.raises(InputError, match="different orders"):
        plan({}, settings | {"initial": {"file": "first.nc", "std": 1.0}})


def write_in_some_order(rng, name, array):
    """Save an array over time and stations as a wide table, a long table or NetCDF, and return the keys to read it."""
    array = array.isel({axis: rng.sample(range(size), size) for axis, size in array.sizes.items()})
    form = rng.choice(["wide", "long", "netcdf"]) if name == "observations" else "netcdf"
    if form == "netcdf":
        array.transpose(*rng.sample(array.dims, array.ndim)).to_netcdf(f"{name}.nc")
        return {f"{name}.file": f"{name}.nc"}
    table = array.to_pandas().reset_index() if form == "wide" else array.to_dataframe().reset_index()
    shuffled(rng, table).to_csv(f"{name}.csv", index=False)
    return {f"{name}.file": f"{name}.csv", f"{name}.station": "station" if form == "long" else None}


def shuffled(rng, table, rows=True):
    order = rng.sample(range(len(table)), len(table)) if rows else slice(None)
    return table.iloc[order, rng.sample(range(table.shape[1]), table.shape[1])]


@pytest.mark.parametrize("seed", range(SHUFFLES))
def test_shuffled_files_give_the_same_result(plan, seed):
    """The reference is the same experiment with bare numbers in the order of the cells."""
    rng = random.Random(seed)
    numbers = np.random.default_rng(seed)
    names = rng.choice([["Ure", "Aire", "Ouse", "Don"], ["0107", "0009", "0300", "0021"], ["S10", "S2", "S1", "S3"]])
    levels, rain, members = numbers.normal(size=(3, 5, 4)).round(3)
    cells = pd.DataFrame({"station": names, "lon": [0.0, 1, 0, 1], "lat": [50.0, 50, 51, 52]})
    common = {"model.name": "models.py:tank", "model.size": 4, "filter": {"members": 5, "localization": 100.0}}
    common |= {"initial": {"file": "first.csv"}, "inputs.columns": ["rain"], "space.sphere": True}
    axes = ("time", "station")

    np.savetxt("first.csv", members, delimiter=",")
    xr.Dataset({"level": (axes, levels), "rain": (axes, rain)}, {"time": np.arange(5.0)}).to_netcdf("plain.nc")
    plain = {"observations.file": "plain.nc", "inputs.file": "plain.nc"}
    expected = analysis_means(plan({}, common | plain | {"space.coordinates": cells[["lon", "lat"]].values.tolist()}))

    coordinates = {"time": np.arange(5.0), "station": names}
    shuffled(rng, cells, rows=False).to_csv("cells.csv", index=False)
    shuffled(rng, pd.DataFrame(members, columns=names), rows=False).to_csv("first.csv", index=False)
    settings = common | {"space.coordinates": "cells.csv"}
    settings |= write_in_some_order(rng, "observations", xr.DataArray(levels, coordinates, name="level"))
    settings |= write_in_some_order(rng, "inputs", xr.DataArray(rain, coordinates, name="rain"))
    made = plan({}, settings)
    np.testing.assert_allclose(analysis_means(made), expected, atol=1e-12, err_msg=Path("cells.csv").read_text())
    assert doubts_about(made) == []


@pytest.mark.parametrize("header", ["StationID", "stn", "site_no"])
def test_numbers_under_a_header_of_ids_are_names(plan, header):
    files = {"sites.csv": f"{header},x|30,0|20,1|10,2", "obs.csv": "t,10,20,30|0,1,2,3"}
    assert observed(plan(files, AT_SITES)) == [3, 2, 1]


@pytest.mark.parametrize("header", ["x", "distance from gauge", "x_site"])
def test_other_numbers_are_coordinates(plan, header):
    made = plan({"sites.csv": f"{header},y|000,5|050,5|100,5", "obs.csv": "t,a,b,c|0,1,2,3"}, AT_SITES)
    assert made.variants[0].system.filter.space.cell_locations[:, 0].tolist() == [0, 50, 100]


def test_a_netcdf_coordinate_is_not_taken_for_ids(plan):
    xr.DataArray([[10.0, 20, 30]], {"time": [0.0], "x": [1.0, 2, 3]}, name="level").to_netcdf("obs.nc")
    assert observed(plan({"sites.csv": "id,x|3,1|2,2|1,3"}, AT_SITES | {"observations.file": "obs.nc"})) == [10, 20, 30]


def test_a_cell_may_have_no_name(plan):
    files = {"sites.csv": "name,x|Upper,0|,1|Lower,2", "obs.csv": "t,Lower,Upper|0,3,1"}
    assert plan(files, AT_SITES).inputs.measurements.variables == [2, 0]


def test_names_that_cannot_be_joined_have_to_be_in_one_order(plan):
    files = {"obs.csv": "t,a,b,c|0,1,2,3", "first.csv": "c,a,b|30,10,20", "sites.csv": SITES}
    with pytest.raises(InputError, match="different orders"):
        plan(files, {"model.size": 3, "initial": {"file": "first.csv", "std": 1.0}})
    layers = {"time": [0.0], "depth": [0.0, 5], "station": ["S1", "S2", "S3"]}
    xr.DataArray(np.ones((1, 2, 3)), layers, name="temp").to_netcdf("obs.nc")
    with pytest.raises(InputError, match="different orders"):
        plan({}, AT_SITES | {"model.size": 6, "space.fields": 2, "observations.file": "obs.nc"})


@pytest.mark.parametrize(
    ("first", "size", "warning"),
    [
        ("0,1,2|5,6,7|6,7,8|7,8,9", 3, "which is read as values"),
        ("101,102,103|5.5,6.5,7.5|6,7,8|7,8,9", 3, "which is read as values"),
        (",a,b,c|7,5,6,7|3,6,7,8|5,7,8,9", 3, "has no header, and is skipped"),
        ("S1,S2,S3,S1,S2,S3" + "|1,2,3,4,5,6" * 3, 6, "could not be joined"),
    ],
)
def test_what_may_be_names_but_is_not_joined_gets_a_warning(plan, first, size, warning):
    files = {"sites.csv": SITES, "obs.csv": "t,y|0,1", "first.csv": first}
    settings = {"model.size": size, "space.fields": size // 3, "observations.columns": {"y": 0}, "filter.members": 3}
    assert warning in " ".join(doubts_about(plan(files, AT_SITES | settings | {"initial": {"file": "first.csv"}})))


def test_a_grid_is_compared_with_the_cells_on_the_sphere(plan):
    xr.DataArray(np.ones((1, 2, 2)), {"time": [0.0], "lat": [0.0, 9], "lon": [340.0, 350]}, name="y").to_netcdf("o.nc")
    settings = {"model.size": 4, "observations.file": "o.nc", "space.sphere": True}
    assert not doubts_about(plan({}, settings | {"space.coordinates": [[-20, 0], [-10, 0], [-20, 9], [-10, 9]]}))
    (doubt,) = doubts_about(plan({}, settings | {"space.coordinates": [[-20, 0], [-20, 9], [-10, 0], [-10, 9]]}))
    assert "does not lie on the cells" in doubt
