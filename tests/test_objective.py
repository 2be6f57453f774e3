"""One filter run as a plain function."""

import os
import pickle

import numpy as np
import pytest
from filters.linear import ERRORS, TRANSITION, kalman, linear_data, linear_experiment
from scipy import optimize
from support import PRIOR, own_model, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError, objective

TWO_ELEMENTS = {f"estimate.prior.noise.sigma[{i}]": {"mean": 1.5, "std": 0.5} for i in (0, 1)}
TWO_ELEMENTS["noise.structure"] = "diagonal"


@pytest.mark.parametrize("score", ["log_likelihood", "crps"])
def test_it_gives_the_bits_of_a_sweep(run, score):
    sweep = {"grid.noise.sigma": [1.0, 2.5, 1e9], "grid.model.a0": [19.0, 20.0]}
    experiment = small({"repeats": 3, "output.crps": True})
    expected = (
        run(experiment, settings=sweep)[score].transpose("noise_sigma", "model_a0", "repeat").values.mean(axis=-1)
    )
    f = objective(experiment, ["noise.sigma", "model.a0"], score)
    points = [[sigma, a0] for sigma in sweep["grid.noise.sigma"] for a0 in sweep["grid.model.a0"]]
    np.testing.assert_array_equal(f(points), expected.ravel())
    assert np.isnan(expected[2]).all()
    assert f([2.5, 19.0]) == pickle.loads(pickle.dumps(f))([2.5, 19.0]) == expected[1, 0]
    assert isinstance(f([2.5, 19.0]), float)


def test_scipy_finds_the_exact_likelihoods_peak():
    data = linear_data(0, 150)
    f = objective(linear_experiment(data, 400, {"compiled": False}), ["noise.sigma"])
    found, exact = (
        optimize.minimize_scalar(function, bounds=(0.5, 3.0), options={"xatol": 0.01}).x
        for function in (lambda sigma: -f(sigma), lambda sigma: -kalman(data, TRANSITION, sigma, ERRORS, 0.0, 2.0).llf)
    )
    assert found == pytest.approx(exact, abs=0.04)


def test_an_estimate_is_left_out_and_a_value_outside_its_range_is_nan():
    f = objective(small(PRIOR), ["noise.sigma"])
    values = f([[-1.0], [np.nan], [2.0]])
    np.testing.assert_array_equal(values, [np.nan, np.nan, objective(small(), ["noise.sigma"])([2.0])])


def test_a_model_runs_in_this_process_and_its_failure_is_named(tmp_path):
    source = """
    import os
    def step(x, forcing, t, dt, k):
        if k > 1.5:
            raise ValueError(f"in process {os.getpid()}")
        return k * x + forcing
    """

    f = objective(own_model(tmp_path, source, {"model.k": 1, "compiled": False}), ["model.k"])
    assert f([0.25]) != f([0.0])  # The written whole number does not make it one.
    with pytest.warns(UserWarning, match=f"in process {os.getpid()}"):
        assert np.isnan(f([2.0]))


@pytest.mark.parametrize(
    ("settings", "paths", "score", "words"),
    [
        ({}, "noise.sigma", "rmse", "a list of different paths"),
        ({}, ["noise.sigm"], "rmse", "noise.sigma"),
        ({}, ["filter.members"], "rmse", "filter.members"),
        ({}, ["noise.sigma"], "crps", r"turned on in \[output\]"),
        ({"grid.filter.members": [5, 9]}, ["noise.sigma"], "rmse", "sweeps filter.members"),
        (TWO_ELEMENTS, ["noise.sigma[1]"], "rmse", r"estimates noise.sigma\[0\]"),
        (PRIOR, ["model.a0"], "rmse", "estimates noise.sigma"),
    ],
)
def test_bad_input(settings, paths, score, words):
    with pytest.raises(InputError, match=words):
        objective(small(settings), paths, score)


def test_a_wrong_number_of_values_is_refused():
    with pytest.raises(InputError, match=r"a value for each of noise.sigma.*shape \(2,\)"):
        objective(small(), ["noise.sigma"])([1.0, 2.0])
