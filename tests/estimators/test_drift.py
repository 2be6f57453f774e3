"""Parameters that are a random walk: against an exact Kalman filter, and through whole runs."""

import numpy as np
import pytest
from support import nenkf_here, own_model

from nenkf_dask import InputError
from nenkf_dask.estimators import etkf
from nenkf_dask.estimators.etkf import ETKF
from nenkf_dask.estimators.interface import Belief, Predictions
from nenkf_dask.estimators.likelihood import LIKELIHOOD
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.store.planning import plan_of
from nenkf_dask.studies.lattice import lattice_around
from nenkf_dask.views.recommendation import recommendation
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

JUMP = """
def step(x, forcing, t, dt, push):
    return 0.5 * x + push + forcing

def truth(x, forcing, t, dt):
    return step(x, forcing, t, dt, np.where(t > 600.0, 2.0, 1.0))
"""


def normal_prior(mean, std):
    unbounded = np.full(len(mean), np.inf)
    return Prior.from_moments(mean, std, -unbounded, unbounded, np.zeros(len(mean), bool))


@pytest.mark.parametrize("method", [ETKF, LIKELIHOOD], ids=lambda method: method.name)
@pytest.mark.parametrize("seed", range(4))
def test_on_linear_predictions_it_is_the_kalman_filter_of_a_random_walk(method, seed):
    rng = np.random.default_rng(seed)
    parameters = seed + 1
    prior = normal_prior(rng.normal(size=parameters), rng.uniform(0.1, 10, parameters))
    options = {"probe": 0.3} if method is LIKELIHOOD else {}
    belief = method.start(prior, rng, 9, 1e-9, **options)[None]  # With no updates planned, no window fades.
    alive = (np.arange(9) != (0 if method is ETKF else 9))[None]
    if method is LIKELIHOOD:
        belief.updates_done[:] = 1
    mean = belief.theta[alive].mean(axis=0)
    P = np.atleast_2d(np.cov(belief.theta[alive].T))
    H = rng.normal(size=(2, parameters))
    for _ in range(30):
        y = 3 * rng.normal(size=2)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(2))
        mean = mean + gain @ (y - H @ mean)
        P = P - gain @ H @ P + np.diag((0.2 * prior.std) ** 2)

        innovations = (y - belief.probes @ H.T)[:, :, None]
        belief = method.update(belief, Predictions(innovations, np.ones_like(innovations)), alive, prior)
        belief = method.walk(belief, alive, prior, 0.2)
        np.testing.assert_allclose(belief.theta[alive].mean(axis=0), mean, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(np.cov(belief.theta[alive].T), P.squeeze(), rtol=1e-6, atol=1e-6)


def test_each_element_of_a_map_is_widened_even_if_it_has_collapsed():
    theta = np.random.default_rng(0).normal(size=(1, 4, 20))
    theta[..., 0] = 3.0
    prior = normal_prior(np.zeros(20), np.full(20, 2.0))
    wider = etkf.walk(Belief(theta, theta), np.ones((1, 4), bool), prior, 0.1, one_by_one=True).theta
    np.testing.assert_allclose(wider.mean(axis=1), theta.mean(axis=1))
    np.testing.assert_allclose(wider.var(axis=1, ddof=1), theta.var(axis=1, ddof=1) + 0.2**2)


def jump(folder, settings):
    truth = {"name": f"{folder}/mine.py:truth", "size": 2, "dt": 1.0}
    estimate = {"filters": 5, "window": 7, "prior": {"model.push": {"mean": 1.2, "std": 1.0}}}
    common = {"cycles": 1200, "model.push": 1.0, "truth.model": truth, "estimate": estimate, "output": None}
    return own_model(folder, JUMP, common).with_settings(settings)


@pytest.mark.parametrize("method", ["etkf", "likelihood"])
def test_the_estimate_follows_a_jump_and_is_advised_to(run, tmp_path, method):
    results = run(jump(tmp_path, {"estimate.method": method, "grid.estimate.drift": [0.0, 0.05]}), tmp_path / "a.zarr")
    summary = summarize(results)
    fixed, drifting = summary["estimates"]
    assert "over_time" not in fixed
    course = {row["cycles"]: row["parameters"]["model.push"]["mean"] for row in drifting["over_time"]}
    assert [course[cycles] for cycles in (483, 840, 1200)] == pytest.approx([1.0, 2.0, 2.0], abs=0.25)
    assert course[1200] == pytest.approx(drifting["parameters"]["model.push"]["mean"])
    assert not drifting["parameters"]["model.push"]["diagnostics"]
    text = summary_text(summary)
    assert "After 1,200 cycles: model.push = " in text
    assert "Set estimate.drift" in text
    assert "Run more cycles" not in text
    assert nenkf_here("report", tmp_path / "a.zarr", "--out", tmp_path / "a.html").returncode == 0
    assert "model.push as it drifts" in (tmp_path / "a.html").read_text()


def test_an_estimate_that_drifts_is_not_taken_for_a_constant(run, tmp_path):
    experiment = jump(tmp_path, {"cycles": 14, "estimate.drift": 0.05, "compiled": False})
    warnings = " ".join(summarize(run(experiment, tmp_path / "a.zarr"))["warnings"])
    assert "too short" in warnings
    assert "posterior" not in warnings + recommendation(plan_of(experiment))
    search = lattice_around(tmp_path / "a.zarr", 0.1, {}).plan(np.array([-1]), np.array([1]))
    assert any("does not judge the estimate" in doubt for doubt in doubts_about(search))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"estimate.method": "posterior"}, "has no effect"),
        ({"estimate.drift": -0.1}, "estimate.drift"),
        ({"estimate.filters": 2, "estimate.prior.noise.sigma": {"mean": 1.0, "std": 0.2}}, "only together"),
    ],
)
def test_drift_is_refused_where_it_cannot_work(run, tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        run(jump(tmp_path, {"estimate.drift": 0.05} | settings))
