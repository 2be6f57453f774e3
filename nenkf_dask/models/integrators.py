"""Time steps for models that are given by their tendency."""

from collections.abc import Callable

from nenkf_dask.arrays import Array


def runge_kutta(tendency: Callable[[Array], Array], x: Array, dt: float) -> Array:
    """Take one step of the classical fourth-order Runge-Kutta method for ``dx/dt = tendency(x)``."""
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
