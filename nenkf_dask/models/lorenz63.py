"""The model of Lorenz (1963): three variables on the butterfly attractor, with the noise e held over a step.

dx/dt = sigma (y - x) + e₀
dy/dt = x (rho - z) - y + e₁
dz/dt = x y - beta z + e₂
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.methods.declarations import Setting
from nenkf_dask.models.integrators import runge_kutta
from nenkf_dask.models.interface import Model, ModelTable


def tendency(state: Array, sigma: float, rho: float, beta: float) -> Array:
    """Return the right-hand side without the noise, for states (rows, 3)."""
    x, y, z = state.T
    return np.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], axis=1)


def step(state: Array, noise: Array, t: float, dt: float, sigma: float, rho: float, beta: float) -> Array:
    return runge_kutta(lambda state: tendency(state, sigma, rho, beta) + noise, state, dt)


def _check_size(table: ModelTable, path: str) -> None:
    if table["size"] != 3:
        raise InputError(f"lorenz63 has 3 variables, not {table['size']}. Remove {path}.size.", key=f"{path}.size")


LORENZ63 = Model(
    name="lorenz63",
    step=step,
    size=3,
    dt=0.01,
    spinup_time=50.0,
    steps_between_observations=lambda table: 25,
    check=_check_size,
    settings=(Setting("sigma", default=10.0), Setting("rho", default=28.0), Setting("beta", default=8 / 3)),
)
