"""A record for the preset ``two-fields``, and its exact posterior from a Kalman filter at every point of a grid.

The cells are independent and alike, so they share one covariance (2, 2).
"""

from typing import Any

import numpy as np
import pandas as pd

CELLS = 4
TRANSITION = 0.9
SIGMA = np.array([1.0, 0.005])
CORRELATION = 0.6
ERROR_STD = np.array([1.0, 0.005])
INITIAL_STD = np.array([2.0, 0.01])
PRIOR_MEAN = np.array([1.5, 0.004])
PRIOR_STD = np.array([1.0, 0.003])


def covariance(first_std: np.ndarray, second_std: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the matrices (..., 2, 2) with these standard deviations and correlations (...)."""
    between = correlation * first_std * second_std
    return np.stack([np.stack([first_std**2, between], -1), np.stack([between, second_std**2], -1)], -1)


def simulate(seed: int, cycles: int) -> np.ndarray:
    """Return the observations (cycles, 2, cells)."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(covariance(*SIGMA, np.array(CORRELATION)))
    x = INITIAL_STD[:, None] * rng.standard_normal((2, CELLS))
    observations = []
    for _ in range(cycles):
        observations.append(x + ERROR_STD[:, None] * rng.standard_normal((2, CELLS)))
        x = TRANSITION * x + root @ rng.standard_normal((2, CELLS))
    return np.array(observations)


def as_settings(observations: np.ndarray) -> dict[str, Any]:
    """Return the settings by which the preset assimilates these observations."""
    table = pd.DataFrame(observations.reshape(len(observations), -1)).add_prefix("y")
    table.insert(0, "time", np.arange(len(table), dtype=float))
    return {"observations.file": table, "cycles": len(table)}


def log_likelihood(observations: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Return the Kalman filter's log-likelihood (points,) for each noise covariance Q (points, 2, 2)."""
    mean = np.zeros((len(Q), 2, CELLS))
    P = np.broadcast_to(np.diag(INITIAL_STD**2), Q.shape)
    total = np.zeros(len(Q))
    for y in observations:
        S = P + np.diag(ERROR_STD**2)
        precision = np.linalg.inv(S)
        innovation = y - mean
        total -= 0.5 * np.sum(innovation * (precision @ innovation), axis=(1, 2))
        total -= 0.5 * CELLS * np.log(np.linalg.det(2 * np.pi * S))
        gain = P @ precision
        mean = TRANSITION * (mean + gain @ innovation)
        P = TRANSITION**2 * (P - gain @ P) + Q
    return total


def exact_posterior(observations: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation (3,) of both sizes and the correlation, from ``points``³ filters."""
    midpoints = (np.arange(points) + 0.5) / points
    factors = 2.0 ** (2 * midpoints - 1)  # The sizes lie evenly in their logarithms, from half to twice the truth.
    axes = (SIGMA[0] * factors, SIGMA[1] * factors, 2 * midpoints - 1)
    theta = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    variance = np.log1p((PRIOR_STD / PRIOR_MEAN) ** 2)
    log_prior = -0.5 * np.sum((np.log(theta[:, :2] / PRIOR_MEAN) + variance / 2) ** 2 / variance, axis=1)
    log_density = log_prior + log_likelihood(observations, covariance(*theta.T))
    weights = np.exp(log_density - np.logaddexp.reduce(log_density))
    mean = weights @ theta
    return mean, np.sqrt(weights @ (theta - mean) ** 2)
