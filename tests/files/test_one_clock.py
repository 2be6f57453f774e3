"""The observations and the inputs are read on one clock, or refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import analysis_means
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.views.check_report import timed_outlook

TANK = {
    "model.name": "models.py:tank",
    "model.time_unit": "1D",
    "initial.std": 1e-9,
    "inputs": {"file": "rain.csv", "columns": ["rain"]},
}
EVERY_OTHER_DAY = "date,rain|" + "|".join(f"2020-01-{day:02},{10 * (day % 2 == 0)}" for day in range(1, 11))


def steps(plan):
    return plan.inputs.measurements.steps(plan.variants[0].system.model.dt)[1:].tolist()


def table(name, times):
    return {"obs.csv": f"{name},y|" + "|".join(f"{time},1" for time in times)}


def test_rows_that_a_step_would_skip_are_refused(plan):
    files = table("date", ["2020-01-01", "2020-01-05", "2020-01-09"]) | {"rain.csv": EVERY_OTHER_DAY}
    np.testing.assert_allclose(analysis_means(plan(files, TANK))[0, :, 0], [0, 20, 40], atol=1e-6)
    twin = {"observations": {"every": 2}, "cycles": 3, "filter.initial_spread": 1.0, "truth.model.dt": 2.0}
    for settings in ({"grid.model.dt": [1.0, 2.0]}, twin):
        with pytest.raises(InputError, match="falls between model steps"):
            plan(files, TANK | settings)


def test_a_long_gap_in_the_inputs_gets_a_warning(plan):
    files = table("date", ["2020-01-01", "2020-02-21"]) | {"rain.csv": EVERY_OTHER_DAY + "|2020-02-20,0|2020-02-21,0"}
    (doubt,) = doubts_about(plan(files, TANK))
    assert "model time 9 holds for 41" in doubt


def test_a_zone_in_only_one_file_is_refused(plan):
    rain = "time,rain|" + "|".join(f"2020-01-01T{hour:02}:00-05:00,{9 * (hour == 6)}" for hour in range(10))
    settings = TANK | {"model.time_unit": "1h"}
    with pytest.raises(InputError, match="only one has a time zone"):
        plan(table("time", ["2020-01-01 06:00", "2020-01-01 08:00"]) | {"rain.csv": rain}, settings)
    made = plan(table("time", ["2020-01-01T11:00Z", "2020-01-01T13:00Z"]), settings)
    assert analysis_means(made)[0, -1, 0] == pytest.approx(9)


@pytest.mark.parametrize(("frequency", "unit"), [("D", "1D"), ("h", "1h")])
def test_a_clock_change_keeps_the_steps(plan, frequency, unit):
    times = pd.date_range("2021-03-27", periods=60, freq=frequency, tz="Europe/Berlin")
    frame = pd.DataFrame({"time": times, "y": 1.0})
    frame.to_csv("obs.csv", index=False)
    for source in (frame, "obs.csv"):
        assert steps(plan({}, {"observations.file": source, "model.time_unit": unit})) == [1] * 59


@pytest.mark.parametrize(
    ("units", "numbers", "expected"),
    [
        ("days since 1980-01-01", np.float32(14610 + np.arange(4) / 24), [1, 1, 1]),
        ("Days Since 2020-01-01", [0.0, 1.0, 3.0], [24, 48]),
        ("hrs since 2020-1-1 0:0:0", [0.0, 6.0], [6]),
        ("d since 2020-01-01", [0, 2], [48]),
    ],
)
def test_cf_times_mean_what_cftime_says(plan, units, numbers, expected):
    xr.Dataset({"y": ("time", np.ones(len(numbers)))}, {"time": ("time", numbers, {"units": units})}).to_netcdf("o.nc")
    assert steps(plan({}, {"observations.file": "o.nc", "model.time_unit": "1h"})) == expected


@pytest.mark.parametrize(
    ("name", "times", "unit", "date_format", "expected"),
    [
        ("time", [737791, 737792, 737794], "1h", "matlab", [24, 48]),
        ("week", [201951, 201952, 202001], None, "iso-week", [1, 1]),
        ("week", [202052, 202053, 202101], None, "epi-week", [1, 1]),
        ("year_week", ["2021-01", "2021-02", "2021-12"], "1D", "iso-week", [7, 70]),
        ("week", [201951, 201952, 202001], None, "number", [1, 49]),
    ],
)
def test_numbers_that_could_be_days_or_weeks_need_a_format(plan, name, times, unit, date_format, expected):
    with pytest.raises(InputError, match=f'"{date_format}"'):
        plan(table(name, times), {"model.time_unit": unit})
    unit = unit or (None if date_format == "number" else "7D")
    assert steps(plan({}, {"model.time_unit": unit, "observations.date_format": date_format})) == expected


@pytest.mark.parametrize(
    ("name", "time", "settings", "first_day"),
    [
        ("week", "2015-W01", {}, "2014-12-29"),
        ("week", "2015-W01", {"date_format": "%G-W%V"}, "2014-12-29"),
        ("week", "201501", {"date_format": "epi-week"}, "2015-01-04"),
        ("week", "201501", {"date_format": "%Y%U"}, "2015-01-04"),
        ("YEAR,WEEK", "2014,53", {"date_format": "epi-week", "time": ["YEAR", "WEEK"]}, "2014-12-28"),
    ],
)
def test_a_week_is_its_first_day(plan, name, time, settings, first_day):
    settings = {f"observations.{key}": value for key, value in settings.items()} | {"model.time_unit": "7D"}
    assert plan(table(name, [time]), settings).inputs.measurements.dates[0] == np.datetime64(first_day)


def test_check_prints_the_clock(plan):
    files = table("date", ["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-06"])
    report = timed_outlook(plan(files, {"model.time_unit": "1h", "model.dt": 6.0, "compiled": False}), 1, 1, [])
    assert "4 times from 2020-01-01 to 2020-01-06" in report
    assert "a unit of time is 1h, and a step is 6; observations are usually 24 apart, which is 4 steps" in report
    assert "from 4 to 12 steps" in report
