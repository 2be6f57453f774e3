"""Features that are drawn at random work together, or are clearly refused. Each new key is entered in FEATURES.

``NENKF_COMBINATIONS=200`` draws more of them.
"""

import os
import random
import shutil
import warnings

import pytest
import xarray as xr
from support import nenkf_here, own_model

from nenkf_dask import InputError
from nenkf_dask.experiment.document.catalogue import FILTERS

COMBINATIONS = int(os.environ.get("NENKF_COMBINATIONS", 6))
SOURCE = """
from scipy import stats

def step(x, forcing, t, dt, gain):
    return 0.8 * gain * np.roll(x, 1, axis=1) + forcing

def drawing(x, forcing, t, dt, gain):
    return step(x, forcing, t, dt, gain) + 0.1 * stats.norm.rvs(size=x.shape)

def one(x, forcing, t, dt, gain):
    return np.array([0.8 * gain * value for value in sorted(x.tolist(), key=repr)]) + forcing

one.per_member = True

def observe(x, t):
    return x + 0.1 * np.sin(x + t)

def analyse(ensemble, predicted, observed):
    X, Y = ensemble - ensemble.mean(0), predicted - predicted.mean(0)
    gain = np.linalg.solve(Y.T @ Y + (len(X) - 1) * np.eye(len(observed)), Y.T @ X)
    return ensemble + (observed + stats.norm.rvs(size=Y.shape) - predicted) @ gain

def stacking(ensemble, predicted, observed, rng):
    X, Y = ensemble - ensemble.mean(-2, keepdims=True), predicted - predicted.mean(-2, keepdims=True)
    gain = np.linalg.solve(Y.mT @ Y + (X.shape[-2] - 1) * np.eye(Y.shape[-1]), Y.mT @ X)
    return ensemble + (observed[..., None, :] + rng.normal(size=Y.shape[-2:]) - predicted) @ gain

stacking.stacked = True

def learning(ensemble, predicted, observed, state, localization):
    b = 0.9 * state["b"] + 0.1 * np.mean((observed - predicted) ** 2)
    new = ensemble + b / (1 + b) * (observed - predicted).mean(axis=1, keepdims=True)
    return {"ensemble": new, "state": {"b": b}, "predicted_covariance": state["b"] * np.eye(len(observed))}

learning.start = lambda ensemble: {"b": ensemble.var()}
"""
PROGRAM = {"model.name": "command", "model.command": ["cp", "state.in", "state.out"], "noise": None}
PRIOR = {"estimate.prior.filter.inflation": {"mean": 1.1, "std": 0.05, "lower": 1.0}}
PARTICLES = {"filter.method": "particle", "filter.localization": None, "noise.sampling": None}
OTHER_PRIORS = [
    {"distribution": "uniform", "lower": 1.0, "upper": 1.2},
    {"distribution": "loguniform", "lower": 0.9, "upper": 1.2},
    {"distribution": "gamma", "mean": 1.1, "std": 0.1, "upper": 1.2},
    {"distribution": "beta", "mean": 0.9, "std": 0.05},
    {"distribution": "exponential", "mean": 1.0, "lower": 0.5, "upper": 1.2},
]
FEATURES = {
    "compiled": [{}, {"compiled": False}, {"grid.compiled": [True, False]}],
    "model": [{}, {"model.name": "mine.py:drawing"}, {"model.name": "mine.py:one"}, PROGRAM],
    "filter": [
        *(
            {"filter.method": method}
            for method in (*FILTERS, "mine.py:analyse", "mine.py:stacking", "mine.py:learning")
        ),
        {"filter.method": "hybrid", "filter.static_weight": 1, "filter.static_scale": 0.5, "filter.static_states": 12},
        {"filter.method": "hybrid", "filter.static_states": "static.csv"},
    ],
    "localization": [{}, {"filter.localization": 1.5}],
    "operator": [{}, {}, {"observations.operator": "mine.py:observe"}],
    "space": [
        {},
        {"space": {"shape": [2], "fields": 2}},
        {"space": {"shape": [2], "fields": ["temp", "salt"]}, "observations.error_std": [1.0, 0.5]},
        {"space": {"shape": [2, 2], "periodic": True}},
        {"space": {"shape": [2, 2], "mask": [1, 0, 1, 1]}},
    ],
    "estimate": [
        {},
        PRIOR | {"estimate.filters": 3, "estimate.window": 2},
        PRIOR | {"estimate.filters": 4, "estimate.window": 2, "estimate.method": "likelihood"},
        PRIOR | {"estimate.filters": 3, "estimate.window": 4, "estimate.drift": 0.1},
        PRIOR | {"estimate.filters": 4, "estimate.window": 2, "estimate.method": "likelihood", "estimate.drift": 0.1},
        PRIOR | {"estimate.method": "posterior", "estimate.draws": 20, "cycles": 2},
    ],
    "sampling": [
        {},
        {"noise.sampling": "exact"},
        {"noise.sampling": "exact", "noise.phi": 0.6, "filter.members": 14, "filter.update_noise": True},
        {"noise": {"structure": "gaussian", "sigma": 0.5, "length": 1.0, "sampling": "exact"}},
        {
            "space": {"shape": [2], "fields": ["temp", "salt"]},
            "noise": {"structure": "diagonal", "sigma": [0.5, 0.1], "correlations": [0.6]},
            "filter.observation_std": [1.0, 0.7],
        },
    ],
    "distribution": [
        {},
        {},
        {"state": {"names": list("abcd"), "reset": ["b"]}},
        PARTICLES | {"observations.distribution": "student", "observations.degrees": 4.0},
        PARTICLES | {"observations.detection_limit": -0.5},
    ],
    "resources": [{}, {}, {"resources.cores": 2}, {"resources.timeout": 600}],
    "scores": [
        {},
        {"output.leads": [1], "score": "forecast_crps"},
        {"output.leads": [1], "output.climate": True, "score": "climate_distance"},
        {"score": "log_likelihood"},
    ],
    "sweep": [
        {},
        {"grid.model.gain": {"start": 0, "stop": 1, "count": 3}},
        {"sample.points": 2, "sample.range.filter.members": {"lower": 6, "upper": 9}},
        {"sample.points": 2, "sample.range.model.gain": {"lower": 0, "upper": 1, "whole": True}},
        {"sample": {"design": "adaptive", "points": 17, "range": {"model.gain": {"lower": 0.5, "upper": 1.0}}}},
    ],
}


@pytest.mark.parametrize("seed", range(COMBINATIONS))
def test_a_combination_keeps_its_bits_through_packing_damage_and_reuse(seed, run, predict, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = random.Random(seed)
    settings = {"cycles": 6, "model.size": 4, "model.gain": 1}
    for choices in FEATURES.values():
        settings |= rng.choice(choices)
    if PRIOR.keys() <= settings.keys():
        settings["estimate.prior.filter.inflation"] = rng.choice([*PRIOR.values(), *OTHER_PRIORS])
    (tmp_path / "static.csv").write_text("0.5,1.5,0.1,2.5\n1.5,0.2,0.7,1.1\n0.3,0.9,2.1,0.4\n")
    if settings["filter.method"] == "particle" and PRIOR.keys() <= settings.keys():  # Particles have no inflation.
        settings["estimate.prior.noise.sigma"] = settings.pop("estimate.prior.filter.inflation")
    experiment = own_model(tmp_path, SOURCE, settings)
    try:
        expected = run(experiment, "a.zarr")
    except InputError as refusal:
        assert any(path.rpartition(".")[2] in str(refusal) for path in settings)
        assert not (tmp_path / "a.zarr").exists()
        return
    is_adaptive = "adaptive" in expected.attrs
    assert expected["status"].isin([1, 4] if is_adaptive else [1]).all(), settings
    assert nenkf_here("report", "a.zarr", "--out", "a.html").returncode == 0

    shutil.copytree("a.zarr", "damaged.zarr")
    next((tmp_path / "damaged.zarr" / "spread").glob("c.*")).unlink()
    plain = experiment.with_settings({"resources": None})
    xr.testing.assert_equal(run(plain, "damaged.zarr", pack=23 if "estimate.draws" in settings else 2), expected)

    (tmp_path / "mine.py").unlink()
    with warnings.catch_warnings(action="ignore"):  # These ensembles are too small for their bands.
        prediction = predict("a.zarr", "p.zarr", 2, paths=2, settings={"model.gain": 0.5})
        for name in ("state_quantile", "observed_quantile", "paths", "truth"):
            assert prediction[name].notnull().all(), settings
        xr.testing.assert_equal(predict(expected, ahead=2, paths=2, settings={"model.gain": 0.5}, pack=1), prediction)
    assert nenkf_here("report", "p.zarr", "--out", "p.html").returncode == 0
    if is_adaptive:  # Its points depend on its repeats, so it grows by points alone.
        more = run("a.zarr", reuse="a.zarr", settings={"sample.points": 18})
        xr.testing.assert_equal(more.isel(point=slice(17), repeat=0), expected.isel(repeat=0))
        return
    more = run("a.zarr", reuse="a.zarr", settings={"repeats": 2})
    xr.testing.assert_equal(more.sel(repeat=[0]), expected)
    assert (more["status"] == 1).all()
