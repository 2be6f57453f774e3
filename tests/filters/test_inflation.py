"""Inflation acts only on what an analysis touched."""

import numpy as np
import pandas as pd
import pytest
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment

INFLATIONS = [1.0, 1.1, 1.3, 1.6]


def walk(x, forcing, t, dt):
    return x + forcing


def experiment(frame, size=1, **tables):
    return Experiment(
        model={"name": walk, "size": size, "dt": 1.0},
        initial={"mean": 0.0, "std": 1.0},
        observations={"file": frame, "columns": {"y": 0}, "error_std": 0.5},
        **tables,
    )


def kalman_log_likelihood(frame, sigma, inflation):
    mean, variance, total, before = 0.0, 1.0, 0.0, frame["time"].iloc[0]
    for time, y in frame.dropna().values:
        variance += sigma**2 * (time - before)
        predicted, before = variance + 0.25, time
        total -= 0.5 * ((y - mean) ** 2 / predicted + np.log(2 * np.pi * predicted))
        mean += variance / predicted * (y - mean)
        variance *= inflation**2 * 0.25 / predicted
    return total


@pytest.mark.parametrize("localization", [None, 2.0])
def test_empty_rows_change_nothing(run, localization):
    generator = np.random.default_rng(3)
    values = np.full(600, np.nan)
    values[::30] = generator.normal(0, 0.6, 20).cumsum() + generator.normal(0, 0.5, 20)
    frame = pd.DataFrame({"time": np.arange(600.0), "y": values})
    tables = {"noise": {"sigma": 0.05}, "filter": {"members": 1000}, "grid": {"filter.inflation": INFLATIONS}}
    exact = [kalman_log_likelihood(frame, 0.05, inflation) for inflation in INFLATIONS]
    for rows in (frame, frame.dropna()):
        found = run(experiment(rows, **tables), settings={"filter.localization": localization})["log_likelihood"]
        np.testing.assert_allclose(found.values.ravel(), exact, atol=0.6)


@pytest.mark.parametrize("rotate", [False, True])
def test_variables_beyond_every_observation_keep_their_spread(run, rotate):
    frame = pd.DataFrame({"time": np.arange(120.0), "y": np.random.default_rng(0).normal(0, 0.5, 120)})
    options = {"members": 40, "inflation": 1.1, "localization": 1.0, "rotate": rotate}
    spread = run(experiment(frame, 10, filter=options, output={"trajectory": True}))["analysis_spread"].values[0]
    np.testing.assert_allclose(spread[-1, 2:9], spread[0, 2:9], rtol=1e-9)
    np.testing.assert_allclose(spread[-1, 2:9], 1, atol=0.4)
    # The observed variable is inflated: v = 1.1² v R / (v + R) has the fixed point (1.1² - 1) R.
    assert spread[-1, 0] == pytest.approx(np.sqrt(0.21 * 0.25))
