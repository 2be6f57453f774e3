"""A model's t is the float nearest to the exact time, whenever the model is observed."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from support import analysis_means, own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.models.clock import clock_of, time_before

DOSES = """
def step(x, forcing, t, dt):
    x[:, 0] += np.where(t % 1.0 == 0, 1.0, 0.0)
    x[:, 1] += np.floor(t)
    return x
"""


@pytest.mark.parametrize("origin", ["0", "1871", "-0.7", "1/3", "1700000000.5"])
@pytest.mark.parametrize("dt", ["0.1", "0.005", "1/24", "1/365", "3600", "0.0000003"])
def test_times_are_those_of_exact_arithmetic(origin, dt):
    origin, dt = Fraction(origin), Fraction(dt)
    if abs(origin) / dt > 1e14:
        dt *= 10_000  # Floats could not tell those steps apart.
    clock = clock_of(float(origin), float(dt))
    for last in np.random.default_rng(0).integers(1, 100_000, 20).tolist():
        found = time_before(clock, float(origin) + last * float(dt), np.arange(50))
        assert found.tolist() == [float(origin + (last - back) * dt) for back in range(50)]


@pytest.mark.parametrize(("origin", "dt"), [(0.0, np.pi / 100), (np.e, 0.1), (np.e, 1e-13 * np.pi + 1e-3)])
def test_times_that_are_no_simple_fractions_do_not_depend_on_the_observations_either(origin, dt):
    clock = clock_of(origin, dt)
    seen_early, seen_late = (time_before(clock, origin + last * dt, last - np.arange(70)) for last in (70, 1234))
    np.testing.assert_array_equal(seen_early, seen_late)
    np.testing.assert_allclose(seen_early, origin + np.arange(70) * dt, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("times", [[0, 0.7, 1.9, 4.3, 8.1, 12.6, 20.2, 30], [0, 30]])
def test_a_dose_at_each_whole_time_is_never_missed(times, compiled, tmp_path):
    observations = {"file": pd.DataFrame({"time": times, "y": 0.0}), "columns": {"y": 0}, "error_std": 1.0}
    own = dict.fromkeys(["cycles", "truth", "noise", "filter"]) | {"observations": observations, "compiled": compiled}
    plan = checked_plan(own_model(tmp_path, DOSES, own | {"model.dt": 0.1, "initial": {"mean": 0.0, "std": 0.0}}))
    assert analysis_means(plan)[0, -1].tolist() == [30, 10 * sum(range(30))]


def test_an_operator_gets_round_times_too(tmp_path):
    source = "def step(x, forcing, t, dt): return x\ndef observe(x, t):\n    assert t == round(t, 1)\n    return x"
    settings = {"model.dt": 0.1, "observations": {"every": 3, "operator": f"{tmp_path}/mine.py:observe"}}
    assert np.isfinite(analysis_means(checked_plan(own_model(tmp_path, source, settings)))[0, -1]).all()
