"""AR(1) model noise: ``e ← φ e + sqrt(1 - φ²) Σ^(1/2) z``, with z standard normal.

Σ is diagonal or circulant, so one vector holds its root: the diagonal, or the first row. The root is the symmetric
one with negative eigenvalues clipped. That is continuous in the parameters, which filters that share z need, and it
exists when an estimate strays out of the positive cone.
"""

import math

from nenkf_dask.kernels.arrays import LANES, Array
from nenkf_dask.kernels.jit import inlined, part
from nenkf_dask.kernels.lanes import fma, load, store
from nenkf_dask.models.settings import AMPLITUDE, DIAGONAL, EXPONENTIAL, RHO


@part
def covariance_root(root: Array, structure: int, settings: Array, cosines: Array, spectrum: Array) -> None:
    """Fill ``root`` from one filter's settings. ``cosines[k]`` is ``cos(2 π k / size)``; ``spectrum`` is scratch."""
    size = len(root)
    for n in range(size):
        distance = min(n, size - n)
        if structure == DIAGONAL:
            root[n] = settings[AMPLITUDE + n]
        elif structure == EXPONENTIAL:
            root[n] = settings[AMPLITUDE] * settings[AMPLITUDE] * math.exp(-settings[RHO] * distance)
        else:
            root[n] = settings[AMPLITUDE + distance]
    if structure != DIAGONAL:  # the eigenvalues of a circulant matrix are the Fourier transform of its first row
        _cosine_transform(spectrum, root, cosines)
        for k in range(size):
            spectrum[k] = math.sqrt(max(spectrum[k], 0.0)) / size
        _cosine_transform(root, spectrum, cosines)


@part
def _cosine_transform(out: Array, values: Array, cosines: Array) -> None:
    size = len(cosines)
    for k in range(size):
        value, angle = 0.0, 0
        for n in range(size):
            value += values[n] * cosines[angle]
            angle += k if angle + k < size else k - size
        out[k] = value


@inlined
def advance_noise(noise: Array, structure: int, root: Array, phi: float, draws: Array, first: int) -> None:
    """One step of ``noise`` (size, width), with z in ``draws[first : first + size]``."""
    size, width = noise.shape
    gain = math.sqrt(1.0 - phi * phi)
    for n in range(size):
        if structure == DIAGONAL:
            weight = gain * root[n]
            for j in range(0, width, LANES):
                store(noise, n, j, fma(weight, load(draws, first + n, j), phi * load(noise, n, j)))
        else:
            for j in range(0, width, LANES):
                mixed = root[n] * load(draws, first, j)
                for k in range(1, size):
                    mixed = fma(root[abs(n - k)], load(draws, first + k, j), mixed)
                store(noise, n, j, fma(gain, mixed, phi * load(noise, n, j)))
