"""A user's filter with a state and a likelihood of its own."""

import textwrap

import numpy as np
import pytest
import xarray as xr
from filters.linear import ERRORS, TRANSITION, kalman, linear_data, linear_experiment
from scipy import stats
from support import PRIOR, small
from trial_process import one_trial_process  # noqa: F401

import nenkf_dask
from nenkf_dask import InputError, RunError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.work_unit import WorkUnit
from nenkf_dask.views.summary import summarize

WHITENING = np.linalg.inv(np.linalg.cholesky(ERRORS))


def exact_kalman(ensemble, predicted, observed, state, sigma=1.2):
    """The members all carry the mean, and the state carries the covariance. Either all is observed or nothing."""
    P = np.where(state["is_first"], state["P"], TRANSITION @ state["P"] @ TRANSITION.T + sigma**2 * np.eye(2))
    H = WHITENING[: len(observed)]
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(len(H)))
    after = P - gain @ H @ P
    return {
        "ensemble": ensemble + (observed - predicted) @ gain.T,
        "predicted_covariance": H @ P @ H.T,
        "analysis_variance": np.diag(after),
        "state": {"P": after, "is_first": 0},
    }


exact_kalman.start = lambda ensemble: {"P": 4 * np.eye(2, dtype=int), "is_first": True}


@pytest.fixture
def with_gaps():
    data = linear_data(0, 40)
    data[[7, 8, 30]] = np.nan
    settings = {"filter.method": exact_kalman, "filter.sigma": 1.2, "noise": None, "initial.std": 1e-12}
    return data, linear_experiment(data, 2, settings | {"output.trajectory": True, "compiled": False})


def test_a_kalman_filter_in_the_state_has_the_exact_likelihood_and_spread(run, with_gaps, monkeypatch):
    data, experiment = with_gaps
    exact = kalman(data, TRANSITION, 1.2, ERRORS, 0.0, 2.0)
    monkeypatch.setattr(packing, "SEGMENT_SECONDS", 0.0)  # The state goes through a checkpoint after each cycle.
    monkeypatch.setattr(WorkUnit, "note_timing", lambda *_, **__: None)
    result = run(experiment).isel(repeat=0)
    assert result["log_likelihood"].item() == pytest.approx(exact.llf, abs=1e-7)
    np.testing.assert_allclose(result["analysis_mean"], exact.filtered_state.T, atol=1e-9)
    variances = exact.filtered_state_cov.diagonal()
    np.testing.assert_allclose(result["analysis_spread"], np.sqrt(variances))
    assert result["spread"].item() == pytest.approx(np.sqrt(variances.mean(axis=1)).mean())
    squares = exact.forecasts_error.T**2 / exact.forecasts_error_cov.diagonal()
    assert result["normalized_innovation"].item() == pytest.approx(np.nanmean(squares))


def test_a_nested_estimate_learns_from_the_filters_own_covariance(run, with_gaps):
    """The members do not depend on sigma but through the gain, so only their own covariance can tell it."""
    data = linear_data(1, 300)
    sigmas = np.linspace(0.8, 1.6, 41)
    peak = sigmas[np.argmax([kalman(data, TRANSITION, sigma, ERRORS, 0.0, 2.0).llf for sigma in sigmas])]
    experiment = linear_experiment(data, 2, {"filter.method": exact_kalman, "noise": None, "initial.std": 1e-12})
    estimate = {
        "method": "likelihood",
        "filters": 4,
        "prior": {"filter.sigma": {"mean": 1.8, "std": 0.5, "lower": 0.1}},
    }
    result = run(experiment, settings={"estimate": estimate, "compiled": False})
    assert result["estimate"].item() == pytest.approx(peak, abs=0.1)


def test_a_3d_var_has_the_likelihood_of_b_plus_r():
    def three_d_var(ensemble, predicted, observed):
        return {"ensemble": ensemble + 0.4 / 1.4 * (observed - predicted), "predicted_covariance": 0.4 * np.eye(2)}

    data = linear_data(0, 30)
    settings = {"filter.method": three_d_var, "noise": None, "compiled": False, "initial.std": 1e-12}
    settings |= {"observations.error_covariance": None, "observations.error_std": 1.0}
    forecast, innovations = np.zeros(2), []
    for observed in data:
        innovations.append(observed - forecast)
        forecast = TRANSITION @ (forecast + 0.4 / 1.4 * innovations[-1])
    expected = {
        "log_likelihood": stats.norm(0, np.sqrt(1.4)).logpdf(innovations).sum(),
        "normalized_innovation": np.mean(np.square(innovations)) / 1.4,
    }
    for score, value in expected.items():
        f = nenkf_dask.objective(linear_experiment(data, 2, settings), ["filter.inflation"], score)
        assert f([1.0]) == pytest.approx(value)


@pytest.fixture
def own(tmp_path):
    def own(returned, settings=None, more=""):
        source = f"""
        import numpy as np
        def analyse(ensemble, predicted, observed, state=None):
            new = ensemble + 0.5 * (observed - predicted).mean()
            return {returned}
        {more}
        """
        (tmp_path / "mine.py").write_text(textwrap.dedent(source))
        return small({"filter.method": f"{tmp_path / 'mine.py'}:analyse", "compiled": False, **(settings or {})})

    return own


def test_a_log_likelihood_of_its_own_gets_the_term_of_the_scaling(own):
    student = "{'ensemble': new, 'log_likelihood': stats.t(3).logpdf(np.ones(len(observed))).sum()}"
    experiment = own(student, {"cycles": 12, "truth.spinup_time": 1.0}, "from scipy import stats")
    f = nenkf_dask.objective(experiment, ["filter.observation_std"])
    assert f([2.0]) == pytest.approx(2 * 8 * stats.t(3, scale=2.0).logpdf(2.0))


@pytest.mark.parametrize(
    ("returned", "more", "settings", "words"),
    [
        ("{'ensemble': new, 'loglikelihood': 0.0}", "", {}, "Did you mean 'log_likelihood'"),
        ("{'ensemble': new, 'state': {'a': 1.0}}", "", {}, "needs both a start and an argument named state"),
        ("new", "analyse.start = lambda ensemble: {'a': 1.0}", {}, "where its start gave"),
        ("new", "analyse.start = lambda ensemble: 1.0", {}, "A state should be a dictionary"),
        ("{'ensemble': new, 'predicted_covariance': np.ones(8)}", "", {}, "observations, observations"),
        ("{'ensemble': new, 'predicted_covariance': -np.eye(8)}", "", {}, "positive semi-definite"),
        ("{'ensemble': new}", "", {"filter.localization": 2.0}, "argument named localization"),
    ],
)
def test_a_wrong_result_is_refused_before_the_run(own, returned, more, settings, words):
    with pytest.raises(InputError, match=words):
        checked_plan(own(returned, settings, more))


def test_a_nested_estimate_refuses_a_likelihood_without_a_covariance(run, own):
    with pytest.raises(RunError, match="cannot use a filter's own log_likelihood"):
        run(own("{'ensemble': new, 'log_likelihood': 0.0}", PRIOR | {"truth.spinup_time": 1.0, "estimate.filters": 3}))


@pytest.mark.parametrize(
    ("account", "settings", "words"),
    [
        ("'predicted_covariance': np.eye(len(observed))", {"observations.reject": 4.0}, "reject goes by the members"),
        ("'analysis_variance': np.ones(2)", {"filter.inflation": 1.3}, "inflation acts on the members"),
        ("'analysis_variance': np.ones(2)", {}, "at the times with no observations too"),
    ],
)
def test_what_would_go_by_the_members_is_refused(own, with_gaps, account, settings, words):
    method = own(f"{{'ensemble': new, {account}}}").to_dict()["filter"]["method"]
    experiment = linear_experiment(with_gaps[0], 2, {"filter.method": method, "compiled": False} | settings)
    with pytest.warns(UserWarning, match=words):
        assert np.isnan(nenkf_dask.objective(experiment, ["noise.sigma"])([1.0]))


def test_another_start_makes_another_filter():
    def filter_from(first):
        def analyse(ensemble, predicted, observed, state):
            return {"ensemble": ensemble, "state": state}

        analyse.start = lambda ensemble: {"b": first}
        return UserCode.from_function(analyse).digest

    assert filter_from(1.0) == filter_from(1.0) != filter_from(5.0)


def test_a_parameter_named_state_stays_a_parameter(run, own):
    settings = {"cycles": 12, "truth.spinup_time": 1.0}
    with_parameter = run(own("new + state", settings | {"filter.state": 0.25}))
    xr.testing.assert_equal(with_parameter, run(own("new + 0.25", settings)))


def test_a_filter_without_spread_is_told_to_return_its_covariance(run, own):
    settings = {"noise": None, "truth.spinup_time": 1.0, "filter.initial_spread": 1.0}
    result = run(own("np.tile(new.mean(axis=0), (len(new), 1))", settings))
    assert "as 3D-Var does, it has to return that too" in " ".join(summarize(result)["warnings"])
