"""A linear model with a record of its own, and the textbook Kalman smoother to compare with."""

import numpy as np
import pandas as pd

from nenkf_dask import Experiment

SOURCE = """
import numpy as np

def step(x, forcing, t, dt, a, push=0.0):
    return a * x + 0.3 * np.roll(x, 1, axis=1) + push + forcing

def driven(x, forcing, t, dt, a, rain):
    return step(x, forcing, t, dt, a, rain)

def own_etkf(ensemble, predicted, observed):
    N = len(ensemble)
    X, Y = ensemble - ensemble.mean(0), predicted - predicted.mean(0)
    values, vectors = np.linalg.eigh((N - 1) * np.eye(N) + Y @ Y.T)
    weights = vectors / values @ vectors.T @ Y @ (observed - predicted.mean(0))
    return ensemble.mean(0) + (weights + np.sqrt(N - 1) * vectors / np.sqrt(values) @ vectors.T) @ X

def shuffling(ensemble, predicted, observed, rng):
    return rng.permutation(own_etkf(ensemble, predicted, observed))

def nudging(ensemble, predicted, observed):
    return ensemble + 0.3 * (observed - predicted).mean(axis=1, keepdims=True)
"""
SIGMA, ERROR, A = 0.5, 0.8, 0.6


def record(times=30, size=2, seed=1, gaps=True):
    """The first variable's values, from the model itself, with a long gap and a short one."""
    rng = np.random.default_rng(seed)
    x, values = rng.normal(size=size), []
    for _ in range(times):
        values.append(x[0] + ERROR * rng.normal())
        x = matrix(size) @ x + SIGMA * rng.normal(size=size)
    table = pd.DataFrame({"time": np.arange(times, dtype=float), "y": values})
    if gaps:
        table.loc[table["time"].isin([5, *range(9, 22)]), "y"] = np.nan
    return table


def matrix(size, a=A):
    return a * np.eye(size) + 0.3 * np.roll(np.eye(size), 1, axis=0)


def linear(folder, table, settings=None):
    (folder / "linear.py").write_text(SOURCE)
    table.to_csv(folder / "record.csv", index=False)
    base = Experiment(
        seed=2,
        model={"name": f"{folder}/linear.py:step", "size": 2, "dt": 1.0, "a": A},
        noise={"sigma": SIGMA, "sampling": "exact"},
        initial={"mean": 0.0, "std": 1.0},
        observations={"file": folder / "record.csv", "columns": {"y": 0}, "error_std": ERROR},
        filter={"members": 400},
    )
    named = {path: f"{folder}/{value}" for path, value in (settings or {}).items() if ".py:" in str(value)}
    return base.with_settings((settings or {}) | named)


def kalman_smoother(y, M, Q, H, R, mean, P, pushes=None, later_M=None, later_from=None, inflation=1.0):
    """Return the means and the standard deviations (times, size). NaN is missing, so trailing ones are a forecast."""
    forecasts, analyses, matrices = [], [], []
    for k, value in enumerate(y):
        if k:
            matrices.append(later_M if later_M is not None and k >= later_from else M)
            mean = matrices[-1] @ mean + (0 if pushes is None else pushes[k - 1])
            P = P if np.isnan(y[k - 1]) else inflation**2 * P
            P = matrices[-1] @ P @ matrices[-1].T + Q
        forecasts.append((mean, P))
        if not np.isnan(value):
            gain = P @ H / (H @ P @ H + R)
            mean, P = mean + gain * (value - H @ mean), P - np.outer(gain, H @ P)
        analyses.append((mean, P))
    smoothed = [analyses[-1]]
    for k in reversed(range(len(y) - 1)):
        (a, Pa), (f, Pf), (s, Ps) = analyses[k], forecasts[k + 1], smoothed[-1]
        G = Pa @ matrices[k].T @ np.linalg.inv(Pf)
        smoothed.append((a + G @ (s - f), Pa + G @ (Ps - Pf) @ G.T))
    return np.array([s for s, _ in smoothed[::-1]]), np.sqrt([np.diag(P) for _, P in smoothed[::-1]])


def exact(table, ahead=0, size=2, a=A, **more):
    y = np.append(table["y"].values, np.full(ahead, np.nan))
    eye = np.eye(size)
    return kalman_smoother(y, matrix(size, a), SIGMA**2 * eye, eye[0], ERROR**2, np.zeros(size), eye, **more)


def assert_near(prediction, mean, std, mean_within=0.15, std_within=0.1):
    run = prediction.isel(repeat=0)
    assert (abs(run["state_mean"].values - mean) / std).max() < mean_within
    assert abs(run["state_std"].values / std - 1).max() < std_within
