"""The model of Lorenz (1996): advection, damping and forcing on a ring, with the noise e held over a step.

dx[n]/dt = (x[n+1] - x[n-2]) x[n-1] - x[n] + F + e[n]
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import Setting
from nenkf_dask.models.integrators import runge_kutta
from nenkf_dask.models.interface import Model


def unforced_tendency(x: Array) -> Array:
    """Return the advection and the damping of states (rows, size)."""
    ahead = np.roll(x, -1, axis=1)
    behind = np.roll(x, 1, axis=1)
    two_behind = np.roll(x, 2, axis=1)
    return (ahead - two_behind) * behind - x


def step(x: Array, noise: Array, t: float, dt: float, forcing: float) -> Array:
    """Take one step of states (rows, size). ``forcing`` is F."""
    return runge_kutta(lambda x: unforced_tendency(x) + forcing + noise, x, dt)


LORENZ96 = Model(
    name="lorenz96",
    step=step,
    size=40,
    dt=0.05,
    spinup_time=100.0,
    settings=(Setting("forcing", default=8.0),),
)
