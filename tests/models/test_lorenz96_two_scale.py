"""The two-scale model with split time steps: its arithmetic, its keys and their defaults."""

import numpy as np
import oracle
import pytest
from support import compiled_step_of

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.nature_run import run_nature

TWO_SCALE = "lorenz96-two-scale"
SPLIT = {"name": TWO_SCALE, "dt": 0.005, "fast_dt": 0.001, "fast_steps": 4}
PRIOR = {"mean": 0.001, "std": 0.0001}


def experiment(model, settings=None):
    return Experiment(cycles=20, model=model, truth={"spinup_time": 2.0}).with_settings(settings or {})


def is_split(model):
    return "fast_dt" in [argument.name for argument in model.function.arguments]


def plan(model, settings=None):
    return checked_plan(experiment(model, settings))


@pytest.mark.parametrize(
    ("size", "fast", "fast_dt", "fast_steps"),
    [(8, 32, 0.001, 4), (8, 32, 0.001, 5), (5, 11, 0.0007, 9), (4, 2, 0.002, 1)],
)
def test_the_truth_matches_the_textbook(size, fast, fast_dt, fast_steps):
    parameters = {"forcing": 18.0, "h": 0.9, "b": 11.0, "c": 9.0}
    model = SPLIT | parameters | {"size": size, "fast": fast, "fast_dt": fast_dt, "fast_steps": fast_steps}
    truth = run_nature(plan(model, {"observations.every": 2}).variants[0].nature, 0)
    state = truth[:-1].T
    for _ in range(2):
        state = oracle.two_scale_split_step(state, size, fast, 0.005, fast_dt, fast_steps, **parameters)
    assert truth[:, size:].std() > 0.05
    np.testing.assert_allclose(truth[1:], state.T, atol=1e-11, rtol=0)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_each_member_of_a_forecast_matches_the_textbook(split, compiled):
    variant = plan(SPLIT if split else {"name": TWO_SCALE}).variants[0]
    model = variant.system.model
    start = run_nature(variant.nature, 0)[:5]
    noise, values = np.zeros((5, 8)), variant.settings.values[model.function.places]
    new = (
        compiled_step_of(model, start, noise, values)
        if compiled
        else model.numpy_step()(start, noise, 0, model.dt, values, 0)
    )
    if split:
        expected = oracle.two_scale_split_step(start.T, 8, 32, 0.005, 0.001, 4)
    else:
        expected = oracle.rk4(lambda x: oracle.two_scale(x, 8, 32), start.T, 0.001)
    np.testing.assert_allclose(new, expected.T, atol=1e-12, rtol=0)


def test_a_filter_follows_the_truth_at_each_swept_number_of_fast_steps(client):
    settings = {"filter.initial_spread": 0.1, "grid.model.fast_steps": [4, 5]}
    rmse = nenkf_dask.run(experiment(SPLIT, settings), client=client, progress=False)["rmse"].values.ravel()
    assert rmse.max() < 1.0  # the observations' error
    assert rmse[0] != rmse[1]


@pytest.mark.parametrize(("dt", "every"), [(0.005, 10), (0.0025, 20), (0.004, 12)])
def test_observations_come_about_every_twentieth_of_a_time_unit(dt, every):
    assert plan(SPLIT | {"dt": dt}).resolved["observations"]["every"] == every


def test_a_coupled_model_resolves_to_what_its_stores_hold():
    resolved = plan({"name": TWO_SCALE, "dt": 0.002}).resolved
    parameters = {"forcing": 20.0, "h": 1.0, "b": 10.0, "c": 10.0, "fast": 32}
    assert resolved["model"] == {"name": TWO_SCALE, "size": 8, "dt": 0.002, **parameters}
    assert resolved["observations"]["every"] == 50


def test_each_swept_truth_has_its_own_nature_run():
    settings = {"truth.model": SPLIT, "grid.truth.model.fast_steps": [4, 5]}
    four, five = (variant.nature for variant in plan({"name": "lorenz96-truncated"}, settings).variants)
    assert four.steps == five.steps == 10
    assert four.key(0) != five.key(0)


def test_a_grid_splits_the_forecast_model_and_leaves_the_truth_coupled():
    grid = {"model.dt": [0.005], "model.fast_dt": [0.001, 0.00125], "model.fast_steps": [4]}
    variants = plan({"name": TWO_SCALE}, {"grid": grid}).variants
    assert [is_split(variant.system.model) for variant in variants] == [True, True]
    assert [is_split(variant.nature.model) for variant in variants] == [False, False]
    assert variants[0].nature.steps == 50


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.fast_steps": None}, "model.fast_steps is missing. Split steps need both"),
        ({"model.fast_dt": None}, "model.fast_dt is missing. Split steps need both"),
        ({"model.dt": None}, "over twice the slow step, model.dt = 0.001.*Raise model.dt"),
        ({"truth.model.fast_steps": 40}, "over twice the slow step, truth.model.dt = 0.005"),
        ({"model.fast_step": 4}, "Did you mean 'fast_steps'"),
        ({"model.name": "lorenz96"}, "model.fast_dt is not a parameter of lorenz96"),
        ({"estimate.prior.model.fast_dt": PRIOR}, "model.fast_dt is not a continuous setting.*Sweep it"),
        ({"estimate.prior.model.fast_steps": PRIOR}, "model.fast_steps is not a continuous setting.*Sweep it"),
        ({"grid.model.fast_steps": [4, 4.5]}, "At the grid point model.fast_steps = 4.5"),
        *[
            ({"model.fast_dt": value}, "model.fast_dt should be (a number|greater than 0|at most the slow step)")
            for value in (0, -0.001, 0.01, float("nan"), float("inf"), "small", True, [0.001])
        ],
        *[
            ({"model.fast_steps": value}, "model.fast_steps should be (a whole number|at least 1 and at most 10000)")
            for value in (0, -4, 4.5, 10**30, "four", True, [4])
        ],
    ],
)
def test_bad_input_is_refused_with_its_fix(settings, message):
    with pytest.raises(InputError, match=message):
        plan(SPLIT, settings)


def test_a_users_model_may_have_parameters_of_the_same_names():
    def step(x, forcing, t, dt, fast_dt, fast_steps=1.0):
        return x - dt * fast_dt * fast_steps * x

    model = {"name": step, "size": 2, "dt": 0.005, "fast_dt": 3.0}
    settings = {"initial": {"mean": 1.0, "std": 1.0}, "estimate.prior.model.fast_dt": {"mean": 3.0, "std": 1.0}}
    own = plan(model, settings | {"grid.model.fast_steps": [0.5, 1.5]})
    assert own.parameters == ("model.fast_dt",)
    assert len(own.variants) == 1  # the swept one is continuous too
    assert own.resolved["observations"]["every"] == 1
