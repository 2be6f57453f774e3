"""The particle filter against exact filters: Kalman's, and one by quadrature."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import batch_of

from nenkf_dask import Experiment, InputError, report
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.filters import particle
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.scoring import scores_of_filters
from nenkf_dask.store.planning import plan_of
from nenkf_dask.views.summary import summarize

SOURCE = """
import numpy as np
from scipy import stats

def step(x, forcing, t, dt):
    return 0.7 * x + forcing

def rate(x, t, mu):
    return np.exp(mu + x)

def counts(observed, predicted, t, mu):
    return stats.poisson.logpmf(observed, np.exp(mu + predicted))

def scaled(observed, predicted, t, mu):
    return stats.poisson.logpmf(observed, np.exp(mu) * predicted)

def normal(observed, predicted, t):
    return stats.norm.logpdf(observed, predicted)

normal.draw = lambda predicted, t, rng: stats.norm.rvs(predicted)

def summed(observed, predicted, t):
    return -((observed - predicted) ** 2).sum(axis=1)

def accumulate(x, forcing, t, dt):
    return np.column_stack([x[:, 0], x[:, 1] + dt * x[:, 0]])
"""
RNG = np.random.default_rng(1)
STATES = np.zeros(25)
for k in range(1, 25):
    STATES[k] = 0.7 * STATES[k - 1] + 0.5 * RNG.standard_normal()
GAUSSIAN = np.where(np.arange(25) == 9, np.nan, STATES + 0.6 * RNG.standard_normal(25))
COUNTS = RNG.poisson(np.exp(0.5 + STATES)).astype(float)
POISSON = {"observations.distribution": "poisson", "observations.operator": "ar.py:rate", "model.mu": 0.5}
GRID = np.linspace(-5, 5, 201)
COUNTING = {
    "model": {"name": "ar.py:accumulate", "size": 2, "dt": 1.0},
    "state": {"names": ["rate", "cases"], "reset": ["cases"]},
    "initial": {"mean": [3.0, 0.0], "std": 0.0},
    "noise": None,
    "filter.members": 20,
}
TWIN = {"observations": {}, "compiled": False, "truth.spinup_time": 0.0, "filter.initial_spread": 0.1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ar.py").write_text(SOURCE)


def experiment(values, settings):
    base = Experiment(
        model={"name": "ar.py:step", "size": 1, "dt": 1.0},
        noise={"sigma": 0.5},
        initial={"mean": 0.0, "std": 0.5},
        observations={"file": pd.DataFrame({"time": range(len(values)), "y": values}), "fill_check": False},
        filter={"method": "particle", "members": 2000},
    )
    return base.with_settings(settings)


def scores_of(experiment):
    batch = batch_of(plan_of(experiment))
    window = batch.advance(0, batch.system.cycles)
    return scores_of_filters(batch.system, batch.states[0]) | {"mean": window.analysis_mean[0, 0]}


def errors_of_twin(settings):
    """Return the observations (cycles, 1) of a truth that stays at 0, for each variant."""
    variants = plan_of(experiment(COUNTS, TWIN | {"cycles": 200} | settings)).variants
    return [RepeatData.twin(each.system, each.nature, np.zeros((200, 1)), 0).observations for each in variants]


def by_quadrature(densities):
    """Return the log-likelihood and the filter's means, given each time's density of its observation on the grid."""
    step = GRID[1] - GRID[0]
    transition = stats.norm.pdf(GRID[:, None], 0.7 * GRID, 0.5) * step
    p = stats.norm.pdf(GRID, 0, 0.5) * step
    total = 0.0
    means = []
    for density in np.nan_to_num(densities, nan=1.0):
        p = p * density
        total += np.log(p.sum())
        p /= p.sum()
        means.append(p @ GRID)
        p = transition @ p
    return total, np.array(means)


def test_systematic_resampling_gives_each_particle_its_share_to_within_one():
    weights = np.random.default_rng(0).dirichlet(np.full(50, 0.3)) * (np.arange(50) % 7 > 0)
    for uniform in (0.0, 0.37, 1 - 2**-53):
        with np.errstate(divide="ignore"):
            found = particle.analyse(np.log(weights) - 900, uniform, particle.start(np.zeros((50, 1))))
        copies = np.bincount(found.ancestors, minlength=50)
        assert (abs(copies - 50 * weights / weights.sum()) < 1).all()
        assert found.log_likelihood == pytest.approx(np.log(weights.mean()) - 900)


def test_the_likelihood_of_a_linear_gaussian_model_is_unbiased_with_few_particles():
    mean, variance, exact = 0.0, 0.25, 0.0
    for y in GAUSSIAN:
        if not np.isnan(y):
            exact += stats.norm.logpdf(y, mean, np.sqrt(variance + 0.36))
            gain = variance / (variance + 0.36)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        mean, variance = 0.7 * mean, 0.49 * variance + 0.25
    one = batch_of(plan_of(experiment(GAUSSIAN, {"observations.error_std": 0.6, "filter.members": 30})))
    system = one.system.without_outputs()
    batch = Batch(system, one.data, np.tile(one.settings[0], (600, 1)), range(600))
    batch.advance(0, 25)
    scores = scores_of_filters(system, batch.states[0])
    errors = scores["log_likelihood"] - exact
    assert abs(np.exp(errors).mean() - 1) < 3 * stats.sem(np.exp(errors)) < 0.15
    assert errors.mean() < -3 * stats.sem(errors)  # Its logarithm is biased, so the test can tell.
    assert scores["log_likelihood_error"].mean() == pytest.approx(errors.std(), rel=0.25)


@pytest.mark.parametrize(
    "settings",
    [
        POISSON,
        {"observations.distribution": "ar.py:counts", "model.mu": 0.5},
        # The operator and the density share one parameter, and a sweep has to reach both.
        POISSON | {"observations.distribution": "ar.py:scaled", "model.mu": 3.0, "grid": {"model.mu": [0.25]}},
    ],
)
def test_counts_get_the_likelihood_and_the_means_of_the_exact_filter(settings):
    exact, means = by_quadrature(stats.poisson.pmf(COUNTS[:, None], np.exp(0.5 + GRID)))
    scores = scores_of(experiment(COUNTS, settings | {"output.trajectory": True}))
    assert scores["log_likelihood"] == pytest.approx(exact, abs=0.3)
    np.testing.assert_allclose(scores["mean"][:, 0], means, atol=0.08)


@pytest.mark.parametrize("method", ["etkf", "particle"])
def test_a_lognormal_likelihood_has_its_jacobian_and_its_crps_the_units_of_the_data(method):
    values = 100 * np.exp(GAUSSIAN)
    exact, _ = by_quadrature(stats.lognorm.pdf(values[:, None], 0.6, scale=100 * np.exp(GRID)))
    settings = {"observations.distribution": "lognormal", "observations.error_std": 0.6, "model.mu": np.log(100)}
    outputs = {"output.crps": True, "output.leads": [1], "filter.method": method}
    scores = scores_of(experiment(values, POISSON | settings | outputs))
    assert scores["log_likelihood"] == pytest.approx(exact, abs=0.3)
    assert 20 < scores["crps"] == pytest.approx(scores["forecast_crps"][0], rel=0.1)


def test_a_twin_is_observed_as_written_and_its_residuals_are_standard_normal():
    twin = {"observations.file": None, "observations.fill_check": None, "cycles": 1500, "filter.members": 200}
    counts = {"observations.distribution": "negative-binomial", "observations.dispersion": 2.0}
    sweep = {"grid": {"observations.dispersion": [0.5, 2.0, 8.0]}, "output.innovations": True}
    scores = scores_of(experiment(COUNTS, POISSON | twin | counts | sweep))
    assert scores["log_likelihood"].argmax() == 1
    fits = [stats.kstest(z.ravel(), "norm").pvalue > 0.01 for z in scores["innovations"]]
    assert fits == [False, True, False]


def test_the_posterior_is_exact_with_few_particles_and_keeps_its_bits_when_packed(run):
    mu = np.linspace(-1.5, 2.5, 81)
    exact = np.array([by_quadrature(stats.poisson.pmf(COUNTS[:, None], np.exp(m + GRID)))[0] for m in mu])
    density = np.exp(exact) * stats.norm.pdf(mu) * (mu[1] - mu[0])
    mean = np.average(mu, weights=density)
    std = np.sqrt(np.average((mu - mean) ** 2, weights=density))
    estimate = {"estimate": {"method": "posterior", "draws": 200, "prior": {"model.mu": {"mean": 0.0, "std": 1.0}}}}
    posterior = experiment(COUNTS, POISSON | estimate | {"filter.members": 30})
    results = run(posterior)
    assert results["estimate"].item() == pytest.approx(mean, abs=0.25 * std)
    assert results["estimate_std"].item() == pytest.approx(std, rel=0.2)
    assert results["log_evidence"].item() == pytest.approx(np.log(density.sum()), abs=0.3)
    xr.testing.assert_equal(run(posterior, pack=50), results)
    assert "quantile in its forecast" in report(results)._html


def test_a_run_keeps_its_bits_through_cuts():
    whole = batch_of(plan_of(experiment(np.resize(COUNTS, 300), POISSON | {"filter.members": 20})))
    cut = Batch(whole.system, whole.data, whole.settings[0])
    whole.advance(0, 300)
    for first in range(0, 300, 100):
        cut = Batch(cut.system, cut.data, cut.settings[0], states=cut.states.copy())
        cut.advance(first, first + 100)
    np.testing.assert_equal(*(scores_of_filters(batch.system, batch.states[0]) for batch in (whole, cut)))


def test_too_few_particles_and_an_impossible_time_are_named(run):
    precise = experiment(GAUSSIAN, {"observations.error_std": 0.01, "filter.members": 50})
    assert "The particles collapsed" in summarize(run(precise))["warnings"][0]
    rivals = precise.with_settings({"grid": {"filter.method": ["etkf", "particle"]}})
    assert "in every run with filter.method = particle" in "".join(summarize(run(rivals))["warnings"])
    long = experiment(np.resize(COUNTS, 1500), POISSON | {"filter.members": 150})
    assert any("Raise filter.members to about" in warning for warning in summarize(run(long))["warnings"])
    still = COUNTING | {"initial.std": 1.0, "observations.columns": {"y": "rate"}, "observations.error_std": 3.0}
    assert "copies of one" in "".join(summarize(run(experiment(np.full(200, 6.0), still)))["warnings"])
    negative = experiment([0, 0, 3], {"observations.distribution": "poisson", "initial.mean": -50.0})
    assert "weight of 0 at cycle 2 (time 2)" in run(negative)["reason"].item()


def test_a_programs_folder_follows_its_particle(tmp_path):
    """The program keeps the state in its folder too, and stops if it is given another's."""
    (tmp_path / "keep.py").write_text(
        "import os, struct\n"
        "x = open('state.in', 'rb').read()\n"
        "assert not os.path.exists('kept') or open('kept', 'rb').read() == x\n"
        "open('kept', 'wb').write(x)\n"
        "open('state.out', 'wb').write(x)\n"
    )
    model = {"name": "command", "command": [sys.executable, "-S", "keep.py"], "files": ["keep.py"], "per_member": True}
    settings = {"model": model | {"size": 1, "dt": 1.0}, "noise": None, "observations.error_std": 0.2}
    scores = scores_of(experiment([np.nan, np.nan, 0.5, 0.5], settings | {"filter.members": 6}))
    assert scores["fewest_effective_particles"] < 5


@pytest.mark.parametrize("settings", [{}, {"filter.method": "etkf"}, {"filter.method": "enkf", "compiled": False}])
def test_a_variable_that_is_reset_holds_what_has_accumulated_since_the_last_time(settings, run):
    state = {"state": {"names": ["rate", "cases"], "reset": ["cases"]}, "output.trajectory": True, "noise": None}
    model = {"model": {"name": "ar.py:accumulate", "size": 2, "dt": 0.5}, "initial": {"mean": [3.0, 0.0], "std": 0.0}}
    record = {
        "observations": {"file": pd.DataFrame({"time": [0, 1, 3, 4], "cases": [0, 3, np.nan, 3]}), "error_std": 1}
    }
    common = state | model | settings | {"filter.members": 5}
    results = run(experiment(COUNTS, common | record))
    assert results["analysis_mean"].sel(variable="cases").values.tolist() == [[0, 3, 6, 3]]
    assert results["observed_variable"].item() == 1
    twin = {"observations": {"every": 4, "variables": ["cases"]}, "cycles": 3, "truth.spinup_time": 5.0}
    assert run(experiment(COUNTS, common | twin))["truth"].sel(variable="cases").values.tolist() == [[0, 6, 6]]


def test_a_draw_from_the_global_generator_differs_from_time_to_time_and_repeats():
    (errors,) = errors_of_twin({"observations.distribution": "ar.py:normal"})
    assert errors.std() == pytest.approx(1, abs=0.2)
    np.testing.assert_array_equal([errors], errors_of_twin({"observations.distribution": "ar.py:normal"}))


def test_all_the_distributions_of_a_grid_see_the_observations_that_are_written():
    sweep = {"grid": {"observations.distribution": ["gaussian", "ar.py:normal"]}, "filter.observation_std": 0.3}
    np.testing.assert_array_equal(*errors_of_twin(sweep))
    student = {"distribution": "student", "degrees": 4.0, "error_covariance": [[1.0, 0.9], [0.9, 1.0]]}
    kalman = {"model.size": 2, "filter.method": "etkf", "grid": {"observations.distribution": ["gaussian"]}}
    with pytest.raises(InputError, match="errors are independent"):
        errors_of_twin(kalman | {"observations": student})


@pytest.mark.parametrize("method", ["etkf", "particle"])
def test_a_twin_starts_with_nothing_accumulated_and_takes_no_logarithm_of_that(method):
    observations = {"observations": {"variables": ["cases"], "distribution": "lognormal"}}
    settings = TWIN | COUNTING | observations | {"initial": {"mean": 3.0, "std": 0.0}, "filter.method": method}
    batch = batch_of(plan_of(experiment(COUNTS, settings | {"cycles": 3})))
    assert batch.data[0].truth[:, 1].tolist() == [0, 3, 3]
    assert np.isnan(batch.data[0].observations[:, 0]).tolist() == [True, False, False]
    assert not batch.advance(0, 3).status.any()


@pytest.mark.parametrize(
    ("values", "settings", "expected"),
    [
        ([np.nan, np.nan, 6, np.nan, 6, np.nan, 6], {}, ["Most values of y"]),
        ([np.nan, 3, 3, np.nan, 3, 3], {}, []),
        ([3, 3, 3], {}, ["The first value "]),
        ([3, 3, 3], {"initial.time": -1.0}, []),
    ],
)
def test_counts_that_cover_another_time_than_the_reset_variable_get_a_warning(values, settings, expected):
    observations = {"observations.columns": {"y": "cases"}, "observations.distribution": "poisson"}
    doubts = doubts_about(plan_of(experiment(values, COUNTING | observations | settings)))
    assert [doubt[:16] for doubt in doubts] == expected


def test_stations_and_the_columns_of_a_file_of_states_go_by_the_variables_names(tmp_path):
    (tmp_path / "first.csv").write_text("north,south\n1.0,2.0\n1.5,2.5\n")
    frame = pd.DataFrame({"time": [0, 0, 1, 1], "site": ["north", "south"] * 2, "y": [1.0, 2.0, 1.0, 2.0]})
    observations = {"observations": {"file": frame, "station": "site", "columns": {"y": 0}, "error_std": 1.0}}
    state = {"model.size": 2, "state.names": ["south", "north"], "initial": {"file": "first.csv"}, "filter.members": 2}
    plan = plan_of(experiment(COUNTS, observations | state))
    assert plan.inputs.record.variables == [1, 0]
    assert plan.variants[0].system.initial.given.tolist() == [[2.0, 1.0], [2.5, 1.5]]
    with pytest.raises(InputError, match="detection_limit has a value for each column"):
        plan_of(experiment(COUNTS, observations | state | {"observations.detection_limit": [0.5, 1.5]}))


def test_the_bounds_hold_at_times_with_no_observations():
    settings = {"observations.error_std": 1.0, "filter.lower": 1.0, "output.trajectory": True, "compiled": False}
    assert scores_of(experiment([1.0, np.nan, np.nan, 1.0], settings))["mean"].min() >= 1


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ([1, -2], POISSON, "y = -2 at the time 1 is not a count"),
        ([1, 2.5], POISSON, "y = 2.5 at the time 1 is not a count"),
        ([1, 0], {"observations.distribution": "lognormal", "observations.error_std": 1}, "not a number above 0"),
        ([1, 2], POISSON | {"filter.method": "etkf"}, "more than a Kalman filter can take"),
        ([1, 2], {"observations.detection_limit": 1, "filter.method": "etkf"}, "more than a Kalman filter can take"),
        ([1, 2], POISSON | {"estimate.prior.model.mu": {"mean": 0, "std": 1}}, 'Set it to "posterior"'),
        ([1, 2], {"observations.distribution": "ar.py:summed"}, r"\(members, observations\)"),
        ([1, 2], {"observations.distribution": "poison"}, "poisson"),
        ([1, 2], POISSON | {"observations.error_std": 1}, "error_std has no effect"),
        ([1, 2], POISSON | {"observations.dispersion": 1}, "dispersion has no effect"),
        ([1, 2], POISSON | {"observations.distribution": "negative-binomial"}, "observations.dispersion"),
        ([1, 2], POISSON | {"noise.sampling": "exact"}, "would bias"),
        ([1, 2], POISSON | {"grid": {"filter.inflation": [1.0, 1.1]}}, "is for the Kalman filters"),
        ([1, 2], {"observations.distribution": "ar.py:counts", "model.mu": 0.0, "output.crps": True}, "attribute draw"),
        ([1, 2], POISSON | {"state": {"names": ["a"], "reset": ["b"]}}, "no variable is named 'b'"),
        ([1, 2], POISSON | {"state": {"names": ["a", "b"]}}, "should have 1 names"),
    ],
)
def test_bad_input_is_refused_before_the_run(values, settings, message):
    with pytest.raises(InputError, match=message):
        plan_of(experiment(values, settings))
