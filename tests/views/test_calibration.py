"""Warnings about filters that misjudge their errors, and about wild observations."""

import numpy as np
import pandas as pd
import pytest
from support import PRIOR, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment
from nenkf_dask.views.summary import summarize


def warnings_of(dataset):
    return " ".join(summarize(dataset)["warnings"])


def walk(x, forcing, t, dt):
    return x + forcing


def buoy(frame, **settings):
    return Experiment(
        model={"name": walk, "size": 2, "dt": 1.0, "time_unit": "1h"},
        noise={"sigma": 0.3},
        initial={"mean": 0.0, "std": 2.0},
        observations={"file": frame, "error_std": 0.5, "missing": []},
        filter={"members": 100},
    ).with_settings(settings)


@pytest.fixture
def frame():
    generator = np.random.default_rng(1)
    values = generator.normal(0, 0.3, (200, 2)).cumsum(axis=0) + generator.normal(0, 0.5, (200, 2))
    times = pd.date_range("2020-01-01", periods=200, freq="h")
    return pd.DataFrame({"time": times, "wind": values[:, 0], "wave": values[:, 1]})


def test_a_right_filter_has_a_normalized_innovation_of_one_and_no_warning(run, frame):
    dataset = run(buoy(frame, repeats=3))
    np.testing.assert_allclose(dataset["normalized_innovation"], 1, atol=3 * np.sqrt(2 / 400))
    assert warnings_of(dataset) == ""


def test_short_records_do_not_warn_by_chance(run):
    model = {"name": walk, "size": 1, "dt": 1.0}
    experiment = Experiment(model=model, noise={"sigma": 0.3}, initial={"mean": 0, "std": 1}, cycles=14, repeats=100)
    dataset = run(experiment, settings={"filter.initial_spread": 1.0, "truth.spinup_time": 0.0})
    assert dataset["normalized_innovation"].max() > 1.5
    assert dataset["normalized_innovation"].min() < 0.5
    assert warnings_of(dataset) == ""


@pytest.mark.parametrize("settings", [{}, {"repeats": 2, "grid.noise.sigma": [0.2, 0.3]}, PRIOR])
def test_a_swallowed_fill_value_is_named(run, frame, settings):
    frame.loc[30, "wave"] = 99.0
    warnings = warnings_of(run(buoy(frame, **settings)))
    assert "from the forecast: wave = 99 at 2020-01-02T06:00 (" in warnings
    assert "far too sure" in warnings


@pytest.mark.parametrize(("error", "words"), [(0.1, "far too sure"), (3.0, "far too unsure")])
def test_a_wrong_observation_error_is_noticed(run, frame, error, words):
    assert words in warnings_of(run(buoy(frame, **{"observations.error_std": error})))


@pytest.mark.parametrize("error", [1.0, 12.0])
def test_a_lost_truth_is_noticed_even_behind_large_observation_errors(run, error):
    dataset = run(
        small(
            {
                "noise.sigma": 0.01,
                "truth.noise.sigma": 2.0,
                "cycles": 400,
                "filter.members": 4,
                "observations.error_std": error,
            }
        )
    )
    assert dataset["status"].item() == 1
    assert "far too sure of itself: its rmse is" in warnings_of(dataset)


def test_a_blow_up_names_its_cycle_and_variable(run):
    def step(x, forcing, t, dt):
        x[:, 2] *= 1e200 if t > 5.5 else 0.5
        return x + forcing

    settings = {"truth.model": {"name": walk}, "observations.variables": [0], "spinup": 20, "cycles": 30}
    model = {"name": step, "size": 4, "dt": 1.0}
    dataset = run(Experiment(model=model, noise={"sigma": 1.0}, initial={"mean": 0, "std": 1}), settings=settings)
    assert dataset["reason"].item().startswith("The ensemble blew up at cycle 7 (time 7), in variable 2, which")


def test_runs_that_were_inflated_at_empty_rows_are_flagged(run, frame):
    frame.loc[5, ["wind", "wave"]] = np.nan
    for inflation, flagged in ((1.0, False), (1.01, True)):
        dataset = run(buoy(frame, **{"filter.inflation": inflation}))
        assert warnings_of(dataset) == ""
        assert ("earlier release" in warnings_of(dataset.drop_vars("normalized_innovation"))) == flagged


@pytest.mark.parametrize(("inflation", "warns"), [(1.0, False), (1.1, True)])
def test_a_variable_that_inflation_blows_up_is_noticed(run, frame, inflation, warns):
    dataset = run(buoy(frame, **{"observations.columns": {"wind": 0}, "filter.inflation": inflation}))
    assert ("The spread is running away" in warnings_of(dataset)) == warns
