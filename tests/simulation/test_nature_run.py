"""The built-in models as truths."""

import numpy as np
import oracle
import pytest
from support import small

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.nature_run import run_nature

TWO_SCALE = "lorenz96-two-scale"


def nature(settings):
    return checked_plan(small(settings)).variants[0].nature


@pytest.mark.parametrize("size", [1, 3, 4, 40, 101])
def test_standard_model_matches_the_textbook(size):
    truth = run_nature(nature({"model": {"name": "lorenz96", "size": size, "forcing": 8.5}, "noise": None}), 0)
    following = oracle.rk4(lambda x: oracle.truncated(x, 0.0, 8.5, 0.0), truth[:-1].T, 0.05)
    np.testing.assert_allclose(truth[1:], following.T, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("size", "fast"), [(8, 32), (5, 11), (4, 2)])
def test_two_scale_model_matches_the_textbook(size, fast):
    model = {"name": TWO_SCALE, "size": size, "fast": fast, "h": 0.9, "b": 11.0, "c": 9.0}
    truth = run_nature(nature({"model": model, "noise": None, "observations.every": 2, "truth.spinup_time": 2.0}), 0)
    state = truth[:-1].T
    for _ in range(2):
        state = oracle.rk4(lambda x: oracle.two_scale(x, size, fast, 20.0, 0.9, 11.0, 9.0), state, 0.001)
    assert truth[:, size:].std() > 0.05
    np.testing.assert_allclose(truth[1:], state.T, atol=1e-11, rtol=0)


def test_climate_of_the_truncated_model():
    truth = run_nature(nature({"cycles": 20_000}), 0)
    assert (truth.mean(), truth.std()) == pytest.approx((3.6, 5.0), abs=0.1)


def test_a_two_scale_truth_is_sampled_at_the_forecast_models_times():
    slow = nature({"truth.model.name": TWO_SCALE})
    assert (slow.steps, slow.model.dt, run_nature(slow, 0).shape[1]) == (50, 0.001, 8)


def test_each_repeat_has_its_own_truth_unless_it_is_shared():
    own, shared = nature({}), nature({"truth.shared": True})
    assert abs(run_nature(own, 0) - run_nature(own, 1)).mean() > 1
    np.testing.assert_array_equal(run_nature(shared, 1), run_nature(own, 0))
    assert shared.key(0) == shared.key(1) != own.key(1)


def test_the_truth_ignores_grid_and_prior_and_obeys_its_overrides():
    plain = nature({})
    assert nature({"grid.noise.sigma": [1.0, 3.0], "grid.model.a0": [18.0]}).key(0) == plain.key(0)
    assert nature({"noise.sigma": 1.0, "truth.noise.sigma": 2.0}).key(0) == plain.key(0)
    assert nature({"noise.sigma": 1.0}).key(0) != plain.key(0)
