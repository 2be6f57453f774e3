"""The hybrid of the ETKF and 3D-Var, and its static states."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from filters.linear import TRANSITION, linear, linear_data, linear_experiment
from scipy import linalg, stats
from support import batch_of, own_model, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError, RunError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.filters.hybrid import analyse
from nenkf_dask.filters.static import StaticStates
from nenkf_dask.filters.status import DIVERGED, FAILED
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.tracker import ProgressTracker
from nenkf_dask.simulation import static_states
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.scoring import scores_of_filters
from nenkf_dask.space.taper import gaspari_cohn
from nenkf_dask.views.summary import summarize

SIZE = 6
SCALE = 0.4
INFLATION = 1.1
MODEL = 0.8 * np.roll(np.eye(SIZE), 1, axis=0) + 0.2 * np.eye(SIZE)
HYBRID = {"filter.method": "hybrid", "compiled": False}


def advect(x, forcing, t, dt):
    return x @ MODEL.T


def bent(x, t):
    return x + 0.1 * t * np.roll(x, 1, axis=1) ** 2


def plan_of(experiment, folder=None):
    return Plan(experiment.to_dict(), Inputs(folder))


@pytest.fixture
def on_files(tmp_path):
    """Four members, some static states and a record with gaps, all from files."""

    def on_files(settings, count=9):
        rng = np.random.default_rng(0)
        first = rng.normal(size=(4, SIZE))
        static = 5 + rng.normal(size=(count, SIZE)) @ rng.normal(size=(SIZE, SIZE)) / 2
        data = rng.normal(size=(8, SIZE))
        data[rng.random(data.shape) < 0.3] = np.nan
        data[3] = np.nan
        data[5, 1:] = np.nan
        np.save(tmp_path / "first.npy", first)
        np.savetxt(tmp_path / "static.csv", static, delimiter=",")
        experiment = Experiment(
            model={"name": advect, "size": SIZE, "dt": 1.0},
            initial={"file": str(tmp_path / "first.npy")},
            observations={"file": xr.DataArray(data, {"time": np.arange(8)}, ("time", "x"), "y")},
            filter={"members": 4, "inflation": INFLATION, "static_scale": SCALE},
            output={"trajectory": True},
        )
        static_file = {"filter.static_states": str(tmp_path / "static.csv")}
        return experiment.with_settings(HYBRID | static_file | settings), first, static, data

    return on_files


def textbook(E, static, data, R, w, observe, tapers):
    """Dense matrices, and an analysis for each variable with its own R. Returns means, spreads and the likelihood."""
    means, spreads, log_likelihood = [], [], 0.0
    for t, y in enumerate(data):
        E = E @ MODEL.T if t else E
        seen = ~np.isnan(y)
        mean, X, Y = E.mean(axis=0), E - E.mean(axis=0), observe(E, t)[:, seen]
        around = mean + np.sqrt(SCALE) * (static - static.mean(axis=0))
        joint = (1 - w) * np.cov(np.hstack([E, Y]).T) + w * np.cov(np.hstack([around, observe(around, t)[:, seen]]).T)
        C, CH, HCH = joint[:SIZE, :SIZE], joint[:SIZE, SIZE:], joint[SIZE:, SIZE:]
        d, Y, errors = y[seen] - Y.mean(axis=0), Y - Y.mean(axis=0), R[np.ix_(seen, seen)]
        if seen.any():
            log_likelihood += stats.multivariate_normal(cov=HCH + errors).logpdf(d)
        E, variance = E.copy(), C.diagonal().copy()
        for i in np.flatnonzero(tapers[:, seen].any(axis=1)):
            precision = np.linalg.inv(errors) * tapers[i, seen]
            gain = CH[i] @ np.linalg.inv(precision @ HCH + np.eye(len(d))) @ precision
            anomalies = np.linalg.inv(linalg.sqrtm(np.eye(len(E)) + Y @ precision @ Y.T / (len(E) - 1))) @ X[:, i]
            E[:, i] = mean[i] + gain @ d + INFLATION * anomalies
            variance[i] += (1 - w) * (INFLATION**2 - 1) * anomalies.var(ddof=1) - gain @ CH[i]
        means.append(E.mean(axis=0))
        spreads.append(np.sqrt(variance))
    return means, spreads, log_likelihood


def tapers_around(centres):
    distances = abs(np.array(centres)[:, None] - np.arange(SIZE))
    return gaspari_cohn(np.minimum(distances, SIZE - distances), 1.2)


STD = np.linspace(0.5, 1.5, SIZE)
CORRELATED = np.outer(STD, STD) * 0.5 ** abs(np.arange(SIZE)[:, None] - np.arange(SIZE))
INDEPENDENT = {"observations.error_std": STD.tolist()}
LOCAL = INDEPENDENT | {"filter.localization": 1.2}
EVERYWHERE = np.ones((SIZE, SIZE))


@pytest.mark.parametrize(
    ("settings", "count", "tapers"),
    [
        (INDEPENDENT, 2, EVERYWHERE),
        ({"observations.error_covariance": CORRELATED.tolist(), "observations.operator": bent}, 9, EVERYWHERE),
        (LOCAL, 9, tapers_around(range(SIZE))),
        (LOCAL | {"filter.patch": 3}, 9, tapers_around([1, 1, 1, 4, 4, 4])),
    ],
    ids=["plain", "operator and correlated errors", "localized", "patches"],
)
def test_it_matches_a_textbook_version(on_files, tmp_path, settings, count, tapers):
    weights = [0.0, 0.3, 1.0]
    experiment, first, static, data = on_files(settings | {"grid.filter.static_weight": weights}, count)
    batch = batch_of(plan_of(experiment, tmp_path))
    window = batch.advance(0, len(data))
    scores = scores_of_filters(batch.system, batch.states[0])
    R = CORRELATED if "observations.error_covariance" in settings else np.diag(STD**2)
    observe = settings.get("observations.operator", lambda x, t: x)
    for f, weight in enumerate(weights):
        means, spreads, log_likelihood = textbook(first, static, data, R, weight, observe, tapers)
        np.testing.assert_allclose(window.analysis_mean[0, f], means, rtol=0, atol=1e-9)
        np.testing.assert_allclose(window.analysis_spread[0, f], spreads, rtol=0, atol=1e-9)
        assert scores["log_likelihood"][f] == pytest.approx(log_likelihood, abs=1e-9)


def test_a_weight_of_0_is_the_etkf(run):
    settings = {"filter.inflation": 1.05, "filter.update_noise": True, "filter.rotate": True, "noise.phi": 0.5}
    grid = {"filter.method": ["etkf", "hybrid"], "filter.static_weight": [0]}
    result = run(
        linear_experiment(linear_data(0, 15), 5, HYBRID | settings | {"grid": grid, "output.trajectory": True})
    )
    xr.testing.assert_allclose(*(result.isel(filter_method=i, drop=True) for i in range(2)), rtol=1e-8)


def test_it_forms_no_matrix_of_the_size_squared():
    ensemble, anomalies = np.random.default_rng(0).normal(size=(2, 5, 4000))
    tracemalloc.start()
    analyse(ensemble, ensemble, ensemble[0], {}, None, StaticStates(anomalies, lambda x: x), 0.5, 1.0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 4000**2  # an eighth of such a matrix's bytes


def test_a_blend_beats_both_pure_filters_and_3d_var_knows_its_error(run):
    settings = {"members": 10, "inflation": 1.1, "initial_spread": 0.1, "method": "hybrid"}
    experiment = Experiment(cycles=300, spinup=100, model={"name": "lorenz96"}, filter=settings)
    result = run(experiment, settings={"grid.filter.static_weight": [0.0, 0.3, 1.0]}).isel(repeat=0)
    assert result["rmse"].values.argmin() == result["log_likelihood"].values.argmax() == 1
    assert result["spread"][2] == pytest.approx(result["rmse"][2].item(), rel=0.2)


def test_the_warnings_at_a_weight_of_1_go_by_the_static_covariance(run):
    """The members of a model without noise collapse, which means nothing here."""
    experiment = Experiment(cycles=150, spinup=50, model={"name": "lorenz96"})
    settings = {"method": "hybrid", "members": 2, "initial_spread": 1e-9, "static_weight": 1.0}
    assert not summarize(run(experiment, settings={"filter": settings}))["warnings"]
    (warning,) = summarize(run(experiment, settings={"filter": settings | {"static_scale": 1e-4}}))["warnings"]
    assert "far too sure" in warning
    assert "filter.static_scale" in warning
    (doubt,) = doubts_about(plan_of(small(HYBRID | {"output.crps": True})))
    assert "The members alone give crps" in doubt


def free_run_of(settings, folder, model=linear):
    experiment = linear_experiment(linear_data(0, 5), 50, HYBRID | {"model.name": model} | settings)
    return batch_of(plan_of(experiment, folder))


def test_a_free_run_has_the_climate_of_each_filters_own_model(tmp_path):
    batch = free_run_of({"filter.static_states": 1990, "grid.noise.sigma": [1.0, 3.0]}, tmp_path)
    climate = linalg.solve_discrete_lyapunov(TRANSITION, np.eye(2))
    for sigma, states in zip([1.0, 3.0], batch.states.extras["static_states"][0], strict=True):
        assert states.shape == (1990, 2)
        np.testing.assert_allclose(np.cov(states.T) / sigma**2, climate, atol=0.1 * climate.max())


def test_neither_an_estimated_parameter_nor_a_larger_ensemble_changes_the_free_run(tmp_path):
    expected = free_run_of({"noise.sigma": 2.0}, tmp_path).states.extras["static_states"]
    estimate = {"method": "posterior", "prior": {"noise.sigma": {"mean": 2.0, "std": 0.1}}}
    batch = free_run_of({"estimate": estimate, "noise.sampling": "random"}, tmp_path)
    larger = Batch(batch.system.enlarged(4), {0: replace(batch.data[0])}, batch.settings[0])
    np.testing.assert_allclose(larger.states.extras["static_states"], expected, atol=1e-9)


def test_later_filters_with_the_same_model_do_not_repeat_the_free_run(tmp_path, monkeypatch):
    batch = free_run_of({"grid.filter.static_weight": [0.2, 0.7]}, tmp_path)
    monkeypatch.delattr(static_states, "_sample")
    later = Batch(batch.system, batch.data, batch.settings[0, 1:])
    np.testing.assert_array_equal(later.states.extras["static_states"], batch.states.extras["static_states"][:, 1:])


def test_a_free_run_stays_within_the_records_times(tmp_path):
    def only_in_the_record(x, forcing, t, dt):
        assert 0 <= t < 4
        return 0.5 * x + forcing

    assert not free_run_of({}, tmp_path, only_in_the_record).states.status.any()


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda x, forcing, t, dt: 10 * x, "blew up at its cycle 1"),
        (lambda x, forcing, t, dt: x / 2, "came to rest"),
        (lambda x, forcing, t, dt: x[3000], "failed at its cycle 1: "),
    ],
)
def test_a_free_run_that_goes_wrong_says_so(tmp_path, model, reason):
    batch = free_run_of({}, tmp_path, model)
    assert batch.advance(0, 5).status.item() == FAILED
    assert f"The free run for filter.static_states {reason}" in batch.states.reason.item()


def test_a_free_run_is_at_rest_although_the_land_keeps_its_spread(tmp_path):
    source = "def step(x, forcing, t, dt):\n    return x * np.array([0.5, 1.0])\n"
    settings = {"space": {"shape": [2], "mask": [1, 0]}, "filter.method": "hybrid", "noise": None, "compiled": False}
    batch = batch_of(plan_of(own_model(tmp_path, source, settings | {"filter.static_states": 10}), tmp_path))
    assert "came to rest" in batch.states.reason.item()


def test_an_operator_that_cannot_take_the_static_states_says_so(on_files, tmp_path):
    settings = {"observations.operator": lambda x, t: np.log(x + 10), "filter.static_scale": 1e3}
    batch = batch_of(plan_of(on_files(settings | INDEPENDENT)[0], tmp_path))
    assert batch.advance(0, 1).status.item() == DIVERGED
    assert "Lower filter.static_scale" in batch.states.reason.item()


@pytest.mark.parametrize("source", ["file", "free run"])
def test_an_estimate_of_the_weight_keeps_its_bits_through_a_resume(run, tmp_path, monkeypatch, source):
    np.save(tmp_path / "static.npy", np.random.default_rng(0).normal(0, 5, (20, 2)))
    prior = {"estimate.prior.filter.static_weight": {"mean": 0.5, "std": 0.2}}
    states = {"filter.static_states": str(tmp_path / "static.npy") if source == "file" else 20}
    experiment = linear_experiment(linear_data(0, 15), 20, HYBRID | {"estimate.filters": 3} | prior | states)
    expected = run(experiment, pack=1)
    record = ProgressTracker.record

    def interrupted(self, results, *arguments, **options):
        record(self, results, *arguments, **options)
        if any(checkpoint["outer_cycle"] == 2 for checkpoint in results.checkpoints.values()):
            raise RunError("interrupted")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="interrupted"):
        patch.setattr(packing, "SEGMENT_SECONDS", 0.0)
        patch.setattr(ProgressTracker, "record", interrupted)
        run(experiment, tmp_path / "a.zarr")
    (tmp_path / "static.npy").unlink()
    xr.testing.assert_equal(run(tmp_path / "a.zarr"), expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"filter.static_weight": 1.5}, "at most 1"),
        ({"filter.static_states": 1}, "at least 2"),
        ({"filter.static_states": 20.5}, "whole number"),
        ({"filter.static_states": "turned.npy"}, r"shape \[8, 20\].* a row of 8 variables"),
        ({"filter.static_states": "same.npy"}, "all the same"),
        ({"filter.static_states": "covariance.npy"}, "seems to be a covariance"),
        ({"filter.static_states": 100_000, "model.size": 100_000}, "of memory.* filter.static_states"),
        ({"filter.method": "etkf", "filter.static_weight": 0.5}, "not a parameter of etkf"),
        ({"observations.reject": 4.0}, "observations.reject goes by the members"),
        ({"cycles": 1, "spinup": 0}, "cycles = 1"),
        ({"model": {"name": "command", "command": ["true"], "size": 8, "dt": 1.0}, "noise": None}, "of a program"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, settings, message):
    states = np.random.default_rng(0).normal(size=(20, 8))
    for name, numbers in {"turned": states.T, "same": np.ones((3, 8)), "covariance": np.cov(states.T)}.items():
        np.save(tmp_path / f"{name}.npy", numbers)
    with pytest.raises(InputError, match=message):
        plan_of(small(HYBRID | settings), tmp_path)


def test_a_users_filter_may_have_parameters_of_these_names(tmp_path):
    def mine(ensemble, predicted, observed, static_states, static_weight, static):
        assert (static_states, static_weight, static) == ("no file", 7, 2.5)
        return ensemble

    keys = {"method": mine, "static_states": "no file", "static_weight": 7, "static": 2.5}
    experiment = linear_experiment(linear_data(0, 2), 3, {"compiled": False, "filter": keys})
    assert not batch_of(plan_of(experiment, tmp_path)).advance(0, 2).status.any()
