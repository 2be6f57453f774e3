"""A prediction as a store: what is refused, what is warned of, and how it is continued and shown."""

import io
import itertools
import json
import shutil
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from prediction.linear_cases import linear, record
from support import nenkf, nenkf_here

import nenkf_dask
from nenkf_dask import InputError, RunError
from nenkf_dask.errors import StoppedError
from nenkf_dask.scheduling.driver import drive
from nenkf_dask.scheduling.filter_tasks import PausedRun
from nenkf_dask.scheduling.prediction_unit import PredictionUnit
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.predicting_cycle import handed_on
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.store.checkpoints import Checkpoints
from nenkf_dask.store.writer import Writer
from nenkf_dask.studies.prediction import plan_prediction

POSTERIOR = {"estimate": {"method": "posterior", "draws": 20, "prior": {"model.a": {"mean": 0.6, "std": 0.15}}}}
STUDENT = {"filter.method": "particle", "noise.sampling": None}
STUDENT |= {"observations.distribution": "student", "observations.degrees": 1.0}
TABLE = record(8, gaps=False).assign(rain=1.0)


@pytest.fixture(scope="module")
def fit(client, tmp_path_factory):
    """A posterior of a model with inputs, which end with the record."""
    folder = tmp_path_factory.mktemp("fit")
    settings = {"model.name": "linear.py:driven", "inputs": {"file": folder / "record.csv", "columns": ["rain"]}}
    experiment = linear(folder, TABLE, POSTERIOR | settings | {"filter.members": 20})
    nenkf_dask.run(experiment, folder / "fit.zarr", client=client, pack="auto", progress=False)
    (folder / "linear.py").unlink()
    (folder / "record.csv").unlink()
    return folder / "fit.zarr"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ahead": 2}, "the run needs them from 7 to 8. Extend them in a file for --set inputs.file=FILE, or lower"),
        ({"ahead": 9, "settings": {"inputs.file": TABLE}}, "needs them from 7 to 15. Extend them, or lower --ahead"),
        ({"ahead": 1, "settings": {"model.aa": 1}}, "Did you mean 'a'"),
        ({"ahead": 1, "settings": {"filter.members": 9}}, "a parameter of the model or inputs.file"),
        ({"ahead": 1, "settings": {"model.dt": 0.5}}, "a parameter of the model or inputs.file"),
        ({"ahead": 1, "settings": {"model.rain": 0.5}}, "one of the inputs"),
        ({"ahead": 1, "settings": {"model.a": "high"}}, "should be a number"),
        ({"settings": {"model.a": 0.5}}, "Add --ahead"),
        ({"ahead": -1}, "--ahead should be a whole number"),
        ({"paths": 1.5}, "--paths should be a whole number"),
        ({"ahead": 10**12}, "of memory or more, over the limit of 8.59 GB"),
        ({"paths": 10**10}, "of memory or more, over the limit of 8.59 GB"),
        ({"observations": TABLE[:5]}, "it has 5 times, and the fit had 8"),
        ({"observations": TABLE.assign(time=TABLE["time"] + 1)}, "its time number 1 is 1, and not 0"),
        ({"observations": TABLE.assign(y=TABLE["y"].where(TABLE["time"] != 3, 9.5))}, "at 3, 'y' is 9.5, and not"),
        ({"observations": TABLE.assign(rain=2.0)}, "the input 'rain' differs at the model time 0"),
        ({"observations": "absent.csv"}, "absent.csv"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(options, message, fit, predict, tmp_path):
    with pytest.raises(InputError, match=message):
        predict(fit, tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_an_unfinished_or_damaged_fit_is_refused(fit, predict, tmp_path):
    damaged = shutil.copytree(fit, tmp_path / "damaged.zarr")
    next((damaged / "posterior").glob("c.*")).unlink()
    with pytest.raises(InputError, match=r"damaged.*posterior"):
        predict(damaged, tmp_path / "out.zarr")
    results = xr.open_zarr(fit, chunks=None)
    with pytest.raises(InputError, match="not finished: 1 runs are pending"):
        predict(results.assign(status=results["status"] * 0), tmp_path / "out.zarr")
    with pytest.raises(InputError, match="is the fit itself"):
        predict(fit, fit, overwrite=True)
    assert not (tmp_path / "out.zarr").exists()


def test_a_dataset_gives_what_its_store_does_whatever_the_packing(fit, run, predict):
    expected = predict(fit, ahead=1, paths=3)
    xr.testing.assert_identical(predict(run(fit), ahead=1, paths=3, pack=1), expected)
    xr.testing.assert_identical(predict(xr.open_zarr(fit), ahead=1, paths=3, pack=7), expected)


def test_a_point_is_found_by_its_labels(run, predict, tmp_path):
    sweep = {"grid": {"filter.members": [30, 20], "seed": [1, 2]}, "sample.points": 4}
    results = run(linear(tmp_path, TABLE, sweep | {"sample.range.model.a": {"lower": 0.0, "upper": 0.7}}))
    with pytest.raises(InputError, match=r"no one best point.*results.isel\(seed=\[0\]\)"):
        predict(results)
    chosen = results.sortby("filter_members").isel(seed=[1], filter_members=[0], point=[2])
    alone = run(linear(tmp_path, TABLE, {"filter.members": 20, "seed": 2, "model.a": chosen["model_a"].item()}))
    xr.testing.assert_equal(predict(chosen), predict(alone))


@pytest.mark.parametrize(
    "mixing", [{"filter.rotate": True, "filter.localization": 1.0}, {"filter.method": "linear.py:shuffling"}]
)
def test_paths_are_refused_where_no_member_can_be_followed(mixing, run, predict, tmp_path):
    with pytest.raises(InputError, match="mixes its members"):
        predict(run(linear(tmp_path, TABLE, mixing | {"filter.members": 20})), paths=1)


def test_inputs_whose_days_drift_from_the_records_years_are_warned_of(run, predict, tmp_path):
    table = record(5, gaps=False).assign(time=pd.date_range("2019-01-01", periods=5, freq="YS"))
    rain = pd.DataFrame({"time": pd.date_range("2019-01-01", "2023-01-01"), "rain": 0.0})
    settings = {"model.name": "linear.py:driven", "inputs": {"file": rain, "columns": ["rain"]}, "filter.members": 20}
    results = run(linear(tmp_path, table, settings | {"model.dt": 1 / 365, "model.time_unit": "1 year"}))
    with pytest.warns(UserWarning, match="The same date lies up to 1 model steps apart"):
        predict(results)
    assert run(linear(tmp_path, table, settings | {"model.time_unit": "1D"})).attrs["doubts"] == "[]"


def test_one_value_of_swept_cycles_can_be_selected(run, predict, tmp_path):
    experiment = linear(tmp_path, TABLE, {"filter.members": 20})
    results = run(experiment, settings={"grid": {"cycles": [8, 3], "model.a": [-5.0, 0.6]}})
    alone = run(experiment, settings={"cycles": 3})
    xr.testing.assert_equal(predict(results.isel(cycles=[1], model_a=[1]), ahead=1), predict(alone, ahead=1))


def test_further_inputs_take_options_of_reading_and_are_checked_for_gaps(fit, predict):
    rain = pd.DataFrame({"time": [5, 6, 7, 8, 9, 30], "rain": [-999, 1, 1, 1, 1, 1.0]})
    with pytest.warns(UserWarning, match="That of the model time 9 holds for 21"):
        prediction = predict(fit, ahead=6, settings={"inputs.file": rain, "inputs.missing": -999})
    assert json.loads(prediction.attrs["prediction"])["scenario"] == {}


def test_an_adaptive_sample_and_a_search_give_their_best_points(client, run, predict, tmp_path):
    experiment = linear(tmp_path, TABLE, {"filter.members": 20})
    adaptive = {"design": "adaptive", "points": 17, "range": {"model.a": {"lower": -1.0, "upper": 1.0}}}
    results = run(experiment, settings={"sample": adaptive})
    best = results["model_a"].values[results["log_likelihood"].isel(repeat=0).values.argmax(), 0]
    xr.testing.assert_equal(predict(results), predict(run(experiment, settings={"model.a": best})))

    run(experiment, tmp_path / "fit.zarr", settings=POSTERIOR)
    search = nenkf_dask.refine(tmp_path / "fit.zarr", step=0.1, client=client, progress=False)
    best = search["log_likelihood"].where(search["status"] == 1).idxmax("model_a").item()
    with pytest.raises(InputError, match="Run nenkf refine to the end"):
        predict(search.assign_attrs(refine=search.attrs["refine"].replace("outside", "other")))
    xr.testing.assert_equal(predict(search), predict(run(experiment, settings={"model.a": best})))


PROGRAM = """
import array, json, os
calls = int(open("count").read()) if os.path.exists("count") else 0
open("count", "w").write(str(calls + 1))
x = array.array("d", open("state.in", "rb").read())
a = json.load(open("step.json"))["a"]
open("state.out", "wb").write(array.array("d", [a * value + calls for value in x]).tobytes())
"""


def program(folder):
    """It multiplies the state by a, and adds the number of its earlier calls, which it keeps in its folder."""
    (folder / "program.py").write_text(PROGRAM)
    return {"model.name": "command", "model.command": [sys.executable, "-S", str(folder / "program.py")], "noise": None}


def handed_on_after(plan, cuts, folder):
    """Run a prediction's first draw in this process, through a checkpoint on the disk at each cut."""
    (variant,) = plan.variants
    data = {0: RepeatData.measured(variant.system, plan.inputs.measurements)}
    checkpoints, states = Checkpoints(folder), None
    for first, last in itertools.pairwise([0, *cuts, variant.system.cycles]):
        batch = Batch(variant.system, data, variant.settings.values[None], states=states)
        batch.advance(first, last)
        checkpoints.save(0, PausedRun(last, "", batch.saved_states()[0]).checkpoint())
        states = PausedRun.restore(checkpoints.load(0)).states[None]
    return handed_on(states[0])


@pytest.mark.parametrize("kind", ["rts", "fixed-lag", "ancestors", "program"])
def test_a_run_can_be_cut_at_every_cycle(kind, run, tmp_path):
    settings = {
        "rts": {"filter.rotate": True, "noise.phi": 0.5},
        "fixed-lag": {"filter.localization": 1.0, "filter.method": "etkf-adaptive"},
        "ancestors": {"filter.method": "particle", "noise.sampling": None},
        "program": program(tmp_path),
    }
    table = record(8 if kind == "program" else 34)
    plan = plan_prediction(
        run(linear(tmp_path, table, {"filter.members": 20} | settings[kind])), 3, 2, {"model.a": 0.1}
    )
    whole = handed_on_after(plan, [], tmp_path)
    assert np.isfinite(whole["state.mean"]).all()
    np.testing.assert_equal(handed_on_after(plan, range(1, len(table) + 3), tmp_path), whole)
    if kind == "program":  # The scenario's program has got the folder, with the count of 7 calls.
        mean = whole["state.mean"][0]
        np.testing.assert_allclose(mean[8:], 0.1 * mean[7:10] + [[7], [8], [9]])


def test_a_stopped_prediction_goes_on_from_its_own_store(fit, client, run, predict, tmp_path, monkeypatch):
    plan = plan_prediction(fit, 1, 3, {})
    out = tmp_path / "out.zarr"
    note = PredictionUnit.note

    def note_three_runs(unit, *arguments):
        note(unit, *arguments)
        if unit.current.ended_runs == 3:
            unit.save({}, 0)
            raise StoppedError

    with monkeypatch.context() as patch, Writer.create(out, plan) as writer, pytest.raises(StoppedError):
        patch.setattr(PredictionUnit, "note", note_three_runs)
        drive(plan, writer, client, 1, lambda progress: None, threading.Event())
    assert 3 <= np.sum(~Checkpoints(out / "work").load(0)["pending"]) < 20
    assert "not finished" in nenkf_here("show", out).stdout
    xr.testing.assert_equal(run(out, out), predict(fit, ahead=1, paths=3))


def test_a_store_holds_one_prediction_and_is_repaired(fit, run, predict, tmp_path):
    out = tmp_path / "out.zarr"
    expected = predict(fit, out, ahead=1)
    with pytest.raises(InputError, match=r"holds a different prediction:\n.*--paths: 0 in the store, 2 here"):
        predict(fit, out, ahead=1, paths=2)
    for refused in (lambda: run(fit, out), lambda: run(out, settings={"seed": 1}), lambda: run(fit, reuse=out)):
        with pytest.raises(InputError, match=r"prediction|predict from"):
            refused()
    with pytest.raises(InputError, match="holds a prediction"):
        predict(out)
    for name in ("state_quantile", "is_forecast", "time"):
        next((out / name).glob("c.*")).unlink()
    with pytest.warns(UserWarning, match="was damaged"):
        xr.testing.assert_equal(predict(fit, out, ahead=1), expected)


WILD = """
def step(x, forcing, t, dt, a, fails=False):
    if t >= 9 and a > 0.6:
        if fails:
            raise ValueError("too wet")
        return x * np.inf
    return a * x + forcing
"""


def test_draws_that_blow_up_are_counted_and_named(run, predict, tmp_path):
    (tmp_path / "wild.py").write_text(f"import numpy as np\n{WILD}")
    results = run(linear(tmp_path, TABLE, POSTERIOR | {"model.name": "wild.py:step", "filter.members": 20}))
    lost = int((results["posterior"] > 0.6).sum())
    with pytest.warns(UserWarning, match=f"From the time 10 on, up to {lost} of the 20 draws are lost"):
        prediction = predict(results, ahead=4)
    assert prediction["lost_draws"].values[0].tolist() == [0] * 10 + [lost] * 2
    assert prediction["state_quantile"].notnull().all()
    with pytest.warns(UserWarning, match=f"lost {lost} filter runs to failures.*too wet"):
        predict(results, ahead=4, settings={"model.fails": True})
    with pytest.raises(RunError, match=r"Every run failed.*too wet"):
        predict(results, ahead=4, settings={"model.fails": True, "model.a": 1})


def test_draws_that_failed_are_tried_again(run, predict, tmp_path):
    flag = tmp_path / "broken"
    source = WILD.replace("t >= 9 and a > 0.6", f"t >= 9 and a > 0.6 and os.path.exists({str(flag)!r})")
    (tmp_path / "wild.py").write_text(f"import os\n{source}")
    results = run(linear(tmp_path, TABLE, POSTERIOR | {"model.name": "wild.py:step", "filter.members": 20}))
    asked = {"ahead": 4, "settings": {"model.fails": True}}
    flag.touch()
    with pytest.warns(UserWarning, match="to failures"):
        predict(results, tmp_path / "out.zarr", **asked)
    flag.unlink()
    xr.testing.assert_equal(predict(results, tmp_path / "out.zarr", **asked), predict(results, **asked))


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"filter.method": "particle", "noise.sampling": None, "filter.members": 30}, "fewer than 20 distinct"),
        ({"filter.method": "hybrid", "filter.static_weight": 0.9, "filter.static_scale": 9.0}, "too narrow by the"),
        ({"filter.method": "linear.py:nudging", "filter.localization": 1.0}, "cannot smooth"),
        ({"noise.phi": 0.9}, "Fit with filter.update_noise = true"),
        ({"estimate": {"filters": 4, "drift": 0.1, "prior": POSTERIOR["estimate"]["prior"]}}, "was let drift"),
        (STUDENT, "has no variance"),
        ({"grid": {"model.a": [-0.5, 0.0]}}, "Of the fit: The best point is on the grid's edge"),
    ],
)
def test_bands_that_cannot_be_trusted_are_warned_of(settings, warning, run, predict, tmp_path):
    results = run(linear(tmp_path, record(), settings))
    with pytest.warns(UserWarning) as caught:
        predict(results)
    assert any(warning in str(each.message) for each in caught)


def test_the_command_prints_the_forecast_and_the_views_show_it(run, tmp_path):
    table = record().assign(time=pd.date_range("2020-01-31", periods=30, freq="ME")).rename(columns={"y": "=y<b>"})
    settings = {"observations.columns": {"=y<b>": 0}, "model.time_unit": "1 month", "cycles": 26}
    run(linear(tmp_path, table, settings | {"state.names": ["level", "=other"]}), tmp_path / "fit.zarr")
    done = nenkf("predict", "fit.zarr", "--out", "out.zarr", "--ahead", 6, "--paths", 2, "--workers", 1, cwd=tmp_path)
    assert "Parameters: the experiment's own, taken as exact" in done.stdout
    assert "Forecast: 6 times from 2022-03-31 to 2022-08-31" in done.stdout
    out = tmp_path / "out.zarr"
    stored = xr.open_zarr(out)
    assert stored["state_quantile"].dims == ("repeat", "quantile", "time", "variable")
    assert "date" in stored["state_mean"].coords

    summary = json.loads(nenkf_here("show", out, "--json").stdout)
    assert summary["coverage"]["values"] == 4
    assert summary["forecast"][-1]["mean"] == stored["observed_mean"].values[0, -1, 0]
    rows = pd.read_csv(io.StringIO(nenkf_here("show", out, "--csv").stdout))
    assert rows["name"].unique().tolist() == ["level", "'=other", "'=y<b>"]
    np.testing.assert_allclose(rows["quantile:0.95"][32:64], stored["state_quantile"][0, -1, :, 1])

    figures = nenkf_dask.report(out, tmp_path / "fit.zarr", out=tmp_path / "r.html", figures=tmp_path / "f").figures
    assert len([file for file in figures if file.name.startswith("out")]) == 3
    assert "=y<b>" not in (tmp_path / "r.html").read_text().split("<script")[0]
    for arguments in (("show", out, "--score", "rmse"), ("show", out, tmp_path / "fit.zarr"), ("check", out)):
        refusal = nenkf_here(*arguments)
        assert (refusal.returncode, "prediction" in refusal.stderr) == (2, True)
