"""The forecast model of Scheffler, Ruiz and Pulido: the slow variables of the two-scale Lorenz-96 model.

A straight line and the noise e stand in for the fast variables:

    dx[n]/dt = (x[n+1] - x[n-2]) x[n-1] - x[n] + a0 + a1 x[n] + e[n]
"""

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Setting
from nenkf_dask.models.integrators import runge_kutta
from nenkf_dask.models.interface import Model
from nenkf_dask.models.lorenz96 import unforced_tendency


def step(x: Array, noise: Array, t: float, dt: float, a0: float, a1: float) -> Array:
    return runge_kutta(lambda x: unforced_tendency(x) + a0 + a1 * x + noise, x, dt)


TRUNCATED = Model(
    name="lorenz96-truncated",
    step=step,
    size=8,
    dt=0.005,
    spinup_time=1460.0,
    steps_between_observations=lambda table: 10,
    default_phi=0.984,
    settings=(Setting("a0", default=19.169), Setting("a1", default=-0.813)),
)
