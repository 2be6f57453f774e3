"""A cycle of Lorenz-96 with the ETKF or the LETKF, as one would write it for speed in NumPy. It computes no score.

Every variable is observed with an error of 1. Each analysis works in the smaller of ensemble and observation space, and
the local ones are batched.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.space.taper import gaspari_cohn

_NUMBERS_AT_ONCE = 2**17  # in the local anomalies of one batch, which then stay in the processor's cache


def forecast(x: Array, dt: float) -> Array:
    """One Runge-Kutta step of (size, members)."""

    def tendency(x: Array) -> Array:
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8.0

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def _update(X: Array, S: Array, d: Array) -> tuple[Array, Array]:
    """The mean's shift and the new anomalies, from X (..., rows, members), S (..., observations, members) and d."""
    count, members = S.shape[-2:]
    if count >= members:
        squares, V = np.linalg.eigh(S.mT @ S)
        weights = V @ (V.mT @ (S.mT @ d) / (1 + squares)[..., None])
        scaled = V / np.sqrt(1 + squares)[..., None, :]
        return X @ weights, X @ scaled @ V.mT if X.shape[-2] < members else X @ (scaled @ V.mT)
    squares, U = np.linalg.eigh(S @ S.mT)
    projected = X @ S.mT @ U
    gain = projected / (1 + squares + np.sqrt(1 + squares))[..., None, :] @ U.mT
    return projected @ (U.mT @ d / (1 + squares)[..., None]), X - gain @ S


def analyse(x: Array, observations: Array, inflation: float, half_width: float | None) -> Array:
    """The new ensemble (size, members)."""
    size, members = x.shape
    mean = x.mean(axis=1, keepdims=True)
    X = x - mean
    S = X / np.sqrt(members - 1)
    d = (observations[:, None] - mean) / np.sqrt(members - 1)
    if half_width is None:
        shift, anomalies = _update(X, S, d)
        return mean + shift + inflation * anomalies

    offsets = np.arange(1 - 2 * round(half_width), 2 * round(half_width))
    root_of_taper = np.sqrt(gaspari_cohn(abs(offsets), half_width))[:, None]
    new = np.empty_like(x)
    at_once = max(1, _NUMBERS_AT_ONCE // (len(offsets) * members))
    for first in range(0, size, at_once):
        own = np.arange(first, min(first + at_once, size))
        near = (own[:, None] + offsets) % size
        shift, anomalies = _update(X[own, None], root_of_taper * S[near], root_of_taper * d[near])
        new[own] = mean[own] + (shift + inflation * anomalies)[:, 0]
    return new
