"""The localized outer update."""

import numpy as np
import pytest
from space.textbook import letkf, on_a_plane, taper
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment
from nenkf_dask.estimators.information import information, information_by_observation
from nenkf_dask.estimators.interface import Belief, Predictions
from nenkf_dask.estimators.localized import LocalizedUpdate
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.space.grid import ring
from nenkf_dask.space.neighbours import Geometry
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text


def window(rng):
    """Two repeats of 6 filters, over 3 cycles of 10 observations, of which one is missing."""
    innovations = rng.normal(size=(2, 6, 3, 10))
    innovations[:, :, 1, 4] = np.nan
    return Predictions(innovations, rng.uniform(1, 2, innovations.shape))


def test_it_is_an_letkf_of_theta_and_a_global_etkf_for_a_parameter_with_no_place():
    rng = np.random.default_rng(0)
    predictions = window(rng)
    theta = rng.normal(size=(2, 6, 11))
    used = np.ones((2, 6), bool)
    used[1, 2] = False
    places = np.arange(10.0)[:, None]
    update = LocalizedUpdate(np.arange(11) < 10, Geometry(ring(10), places, places), 1.5, with_covariances=False)
    unbounded = Prior.from_moments(*np.outer([0, 1, -np.inf, np.inf], np.ones(11)), np.zeros(11, bool))
    new = update(Belief(theta, theta), predictions, used, unbounded).theta

    weights = np.array([[taper(on_a_plane([10])(a, b) / 1.5) for a in places] for b in places] + [[1.0] * 10])
    for repeat, own in enumerate(used):
        innovations = predictions.innovations[repeat, own].reshape(own.sum(), -1)
        present = ~np.isnan(innovations[0])
        variances = predictions.covariances[repeat, own].mean(axis=0).ravel()[present]
        expected = letkf(theta[repeat, own], -innovations[:, present], 0, variances, np.tile(weights, 3)[:, present])
        np.testing.assert_allclose(new[repeat, own], expected, atol=1e-10)
    np.testing.assert_array_equal(new[1, 2], theta[1, 2])


def test_the_observations_terms_add_up_to_the_whole_information():
    arguments = (window(np.random.default_rng(1)), np.ones((2, 6), bool))
    for terms, whole in zip(
        information_by_observation(*arguments, with_covariances=True),
        information(*arguments, with_covariances=True),
        strict=True,
    ):
        np.testing.assert_allclose(terms.sum(axis=1), whole, atol=1e-12)


@pytest.mark.parametrize("method", ["etkf", "likelihood"])
def test_a_map_of_40_amplitudes_is_found_by_15_filters(run, method):
    """The set-up of the benchmark, over a quarter of its cycles."""
    true_map = 2 + np.sin(4 * np.pi * np.arange(40) / 40)
    experiment = Experiment(
        cycles=1050,
        model={"name": "lorenz96-truncated", "size": 40},
        noise={"structure": "diagonal", "sigma": true_map},
        truth={"spinup_time": 20.0},
        filter={"members": 60, "inflation": 1.02},
        estimate={"method": method, "localization": 2.0, "prior": {"noise.sigma": {"mean": 2.0, "std": 0.5}}},
    )
    result = run(experiment)
    correlation = np.corrcoef(result["estimate"][0], true_map)[0, 1]
    assert correlation > 0.7
    assert f"(correlation with the truth {correlation:.2f})" in summary_text(summarize(result))
    assert "posterior" not in summary_text(summarize(result))  # It could not take so many parameters.
    assert next(charts_of(Result("map", result))).title == "Estimated noise.sigma in space"
