"""The Kuramoto-Sivashinsky equation, at ``size`` evenly spaced points of a ring, with the noise e held over a step.

    ∂u/∂t = -∂²u/∂x² - ∂⁴u/∂x⁴ - u ∂u/∂x + e

For the Fourier mode v of wavenumber k this is ``dv/dt = L v + N(v)``, with ``L = k² - k⁴``. The linear part is stiff,
so it is integrated exactly, by the exponential Runge-Kutta method ETDRK4 of Cox and Matthews (2002).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import POSITIVE, Setting
from nenkf_dask.models.interface import Model

_CONTOUR_POINTS = 32


@dataclass(frozen=True)
class _Coefficients:
    """Each array has an entry for each Fourier mode. All are complex, which spares NumPy a conversion."""

    advection: Array  # -i k / 2, since u ∂u/∂x is half the derivative of u²
    growth: Array  # exp(L dt)
    half_growth: Array  # exp(L dt / 2)
    half_weight: Array  # of N over half a step
    first_weight: Array  # This and the next two are those of the four stages' N over the whole step.
    middle_weight: Array
    last_weight: Array


@lru_cache(maxsize=64)
def _coefficients(size: int, length: float, dt: float) -> _Coefficients:
    k = 2 * np.pi * np.fft.rfftfreq(size, length / size)
    exponent = (k**2 - k**4) * dt
    # The weights lose their digits near L = 0. Their means on a circle around it do not (Kassam and Trefethen 2005).
    z = exponent[:, None] + np.exp(1j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)

    def weight(values: Array) -> Array:
        return dt * values.mean(axis=1).real + 0j

    is_shortest_wave = 2 * np.arange(len(k)) == size  # Its derivative is 0 at every grid point.
    return _Coefficients(
        advection=np.where(is_shortest_wave, 0, -0.5j * k),
        growth=np.exp(exponent + 0j),
        half_growth=np.exp(exponent / 2 + 0j),
        half_weight=weight((np.exp(z / 2) - 1) / z),
        first_weight=weight((-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3),
        middle_weight=weight(2 * (2 + z + np.exp(z) * (z - 2)) / z**3),
        last_weight=weight((-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3),
    )


def step(u: Array, noise: Array, t: float, dt: float, length: float) -> Array:
    """Take one step of states (rows, size), on a ring whose circumference is ``length``."""
    size = u.shape[1]
    c = _coefficients(size, length, dt)
    v, forcing, square = np.fft.rfft([u, noise, u**2])

    def nonlinear(v: Array) -> Array:
        return forcing + c.advection * np.fft.rfft(np.fft.irfft(v, size) ** 2)

    N1 = forcing + c.advection * square
    half_grown = c.half_growth * v
    midway = half_grown + c.half_weight * N1
    N2 = nonlinear(midway)
    N3 = nonlinear(half_grown + c.half_weight * N2)
    N4 = nonlinear(c.half_growth * midway + c.half_weight * (2 * N3 - N1))
    return np.fft.irfft(c.growth * v + c.first_weight * N1 + c.middle_weight * (N2 + N3) + c.last_weight * N4, size)


KURAMOTO_SIVASHINSKY = Model(
    name="kuramoto-sivashinsky",
    step=step,
    size=128,
    dt=0.5,
    spinup_time=500.0,
    steps_between_observations=lambda table: 2,
    settings=(Setting("length", POSITIVE, default=32 * np.pi),),
)
