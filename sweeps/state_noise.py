"""Lorenz-96 whose noise is larger where the state is far from its mean."""

import numpy as np


def tendency(x, forcing, a0, a1):
    return (np.roll(x, -1, axis=1) - np.roll(x, 2, axis=1)) * np.roll(x, 1, axis=1) - x + a0 + a1 * x + forcing


def step(x, forcing, t, dt, gain, a0=19.169, a1=-0.813):
    """One RK4 step. With gain = 0 this is the built-in truncated model."""
    forcing = forcing * (1 + gain * np.abs(x - 3.6))
    k1 = tendency(x, forcing, a0, a1)
    k2 = tendency(x + dt / 2 * k1, forcing, a0, a1)
    k3 = tendency(x + dt / 2 * k2, forcing, a0, a1)
    k4 = tendency(x + dt * k3, forcing, a0, a1)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
