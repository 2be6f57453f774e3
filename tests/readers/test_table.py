"""Made-up numbers in the shapes of public series, and the way out for other shapes."""

import gzip
import textwrap

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nenkf_dask
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.planning.trial import checked_plan

CO2_CSV = """\
# Use of these data
# Monthly means, in parts per million
year,month,decimal date,average,deseasonalized,ndays,sdev,unc
2001,1,2001.0411,301.50,301.1,-1,-9.99,-0.99
2001,2,2001.1260,301.70,301.2,-1,-9.99,-0.99
2001,3,2001.2027,301.60,301.3,25,0.41,0.16
"""
CO2_TEXT = """\
# Use of these data
#
#            decimal       monthly    de-season  #days  st.dev  unc. of
#             date         average     alized          of days  mon mean
 2001    1   2001.0411      301.50      301.10     -1   -9.99   -0.99
 2001    2   2001.1260      301.70      301.20     -1   -9.99   -0.99
 2001    3   2001.2027      301.60      301.30     25    0.41    0.16
"""
SUNSPOTS_CSV = """\
1749;01;1749.042; 301.5; -1.0;   -1;1
1749;02;1749.123; 301.7; -1.0;   -1;1
1749;03;1749.204; 301.6; 12.0;  900;0
"""
SUNSPOTS_TEXT = """\
1749 01 1749.042  301.5  -1.0    -1
1749 02 1749.123  301.7  -1.0    -1
1749 03 1749.204  301.6  12.0   900 *
"""
NINO = """\
YR MON  NINO1+2   ANOM   NINO3    ANOM
2001  12  301.50  -0.17   25.87    0.24
2002   1  301.70  -0.58   26.38    0.01
2002   2  301.60  -1.31   26.98   -0.16
"""
NINO_SEASONS = " SEAS  YR   TOTAL   ANOM\n  NDJ 2001 301.5  -1.5\n  DJF 2002 301.7  -1.3\n  JFM 2002 301.6  -1.1\n"
BUOY = """\
#YY  MM DD hh mm WDIR WSPD  WVHT   PRES  TIDE
#yr  mo dy hr mn degT m/s      m    hPa    ft
2020 01 01 00 20  230  3.0   1.5 1015.6    MM
2020 01 01 00 10   MM   MM    MM 1015.5    MM
2020 01 01 00 00  240  4.0   1.6 1015.1    MM
"""
YEAR_AND_MONTH = ["column 1", "column 2"]


@pytest.mark.parametrize(
    "step", [{"time_unit": "1 month"}, {"dt": 1 / 12, "time_unit": "1 year"}, {"dt": 0.0833333333}]
)
@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (CO2_CSV, {"columns": ["average"]}),
        (CO2_CSV, {"columns": ["average"], "time": "decimal date"}),
        (CO2_TEXT, {"columns": ["column 4"], "time": YEAR_AND_MONTH}),
        (SUNSPOTS_CSV, {"columns": ["column 4"], "time": YEAR_AND_MONTH}),
        (SUNSPOTS_CSV, {"columns": ["column 4"], "time": "column 3", "date_format": "year"}),
        (SUNSPOTS_TEXT, {"columns": ["column 4"], "time": YEAR_AND_MONTH}),
        (NINO, {"columns": ["NINO1+2"]}),
        (NINO_SEASONS, {"columns": ["TOTAL"]}),
    ],
)
def test_monthly_series(read_file, text, settings, step):
    table = read_file(text, **settings, **step)
    assert_array_equal(table.steps, [0, 1, 1])
    assert_array_equal(table.values[:, 0], [301.5, 301.7, 301.6])


def test_a_repeated_name_is_chosen_by_position(read_file):
    with pytest.raises(InputError, match="by its position: 'column 4', 'column 6'"):
        read_file(NINO, columns=["ANOM"], time_unit="1 month")
    assert read_file(NINO, columns=["column 6"], time_unit="1 month").values[0, 0] == 0.24


@pytest.mark.parametrize("content", [BUOY, gzip.compress(BUOY.encode())], ids=["plain", "gzip"])
def test_a_buoy(read_file, content):
    table = read_file(content, time_unit="10min")
    assert table.columns == ("WDIR", "WSPD", "WVHT", "PRES", "TIDE")
    assert_array_equal(table.values[:, 2], [1.6, np.nan, 1.5])
    assert_array_equal(table.steps, [0, 1, 1])


def test_the_lines_of_pandas_in_a_message_work(tmp_path, monkeypatch):
    """The table's time is spread over columns with unknown names, and the experiment does not list them."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("def step(x, forcing, t, dt):\n    return x + forcing\n")
    (tmp_path / "odd.csv").write_text("Jahr,Monat,level\n2001,1,1.5\n2001,3,1.7\n")
    (tmp_path / "experiment.toml").write_text(
        'model = { name = "model.py:step", size = 1, dt = 1.0, time_unit = "1 month" }\n'
        "noise = { sigma = 0.3 }\n"
        "initial = { mean = 0, std = 2 }\n"
        'observations = { file = "odd.csv", error_std = 0.5 }\n'
    )
    with pytest.raises(InputError, match="which column holds the times") as refusal:
        checked_plan(nenkf_dask.Experiment.load("experiment.toml"))
    lines = str(refusal.value).splitlines()[-3:]

    experiments = []
    monkeypatch.setattr(nenkf_dask, "run", experiments.append, raising=False)
    exec(textwrap.dedent("\n".join(lines)), {"pandas": pandas, "nenkf_dask": nenkf_dask})
    listed = experiments[0].with_settings({"observations.time": ["Jahr", "Monat"], "observations.fill_check": False})
    assert_allclose(checked_plan(listed).inputs.measurements.elapsed, [0, 2])
