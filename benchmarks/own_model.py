"""The truncated Lorenz-96 model as users write it."""

import numpy as np


def _rates(out: np.ndarray, x: np.ndarray, forcing: np.ndarray, a0: float, a1: float) -> None:
    rows, size = x.shape
    for i in range(rows):
        for n in range(size):
            ahead = n + 1 if n + 1 < size else 0
            out[i, n] = (x[i, ahead] - x[i, n - 2]) * x[i, n - 1] + (a1 - 1) * x[i, n] + a0 + forcing[i, n]


def with_loops(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, a0: float, a1: float) -> np.ndarray:
    """One RK4 step, for numba."""
    at, rates, new = x.copy(), np.empty_like(x), x.copy()
    for reach, weight in ((dt / 2, dt / 6), (dt / 2, dt / 3), (dt, dt / 3), (0.0, dt / 6)):
        _rates(rates, at, forcing, a0, a1)
        start, slope, stage, result = x.ravel(), rates.ravel(), at.ravel(), new.ravel()
        for i in range(x.size):
            stage[i] = start[i] + reach * slope[i]
            result[i] += weight * slope[i]
    return new


def _tendency(x: np.ndarray, forcing: np.ndarray, a0: float, a1: float) -> np.ndarray:
    return (np.roll(x, -1, axis=1) - np.roll(x, 2, axis=1)) * np.roll(x, 1, axis=1) + (a1 - 1) * x + a0 + forcing


def with_arrays(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, a0: float, a1: float) -> np.ndarray:
    """One RK4 step, for NumPy."""
    k1 = _tendency(x, forcing, a0, a1)
    k2 = _tendency(x + dt / 2 * k1, forcing, a0, a1)
    k3 = _tendency(x + dt / 2 * k2, forcing, a0, a1)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + _tendency(x + dt * k3, forcing, a0, a1))


def with_where(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, a0: float, a1: float) -> np.ndarray:
    """The arrays, with a forcing that depends on the state. Both branches agree within the model's climate."""
    return with_arrays(x, np.where(x < 100, forcing, 0.0), t, dt, a0, a1)


def with_a_branch(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, a0: float, a1: float) -> np.ndarray:
    """The loops, in a form that numba can compile but that cannot be traced."""
    return with_loops(x, forcing, t, dt, a0, a1) if dt > 0 else x


def in_python(x: np.ndarray, forcing: np.ndarray, t: float, dt: float, **parameters: float) -> np.ndarray:
    """The arrays, in a form that can be neither traced nor compiled."""
    return with_arrays(x, forcing, t, dt, **parameters) if dt > 0 else x


def observe(x: np.ndarray, t: float) -> np.ndarray:
    """An operator that gives the state, by way of some arithmetic."""
    return np.where(x < 100, np.sqrt((x + 100) ** 2) - 100, 0.0)


def observe_in_python(x: np.ndarray, t: float) -> np.ndarray:
    """The same, in a form that cannot be traced."""
    return observe(x, t) if t >= 0 else x
