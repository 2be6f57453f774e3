"""The four structures of ``nenkf_dask.noise`` that have a kernel.

Their Σ is diagonal or circulant, so one vector holds its root: the diagonal, or the first row.
"""

import math

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import fma, load, store
from nenkf_dask.compiled.layout import LANES

NO_NOISE = 0
ISOTROPIC = 1
DIAGONAL = 2
EXPONENTIAL = 3
HOMOGENEOUS = 4

STRUCTURES = {"isotropic": ISOTROPIC, "diagonal": DIAGONAL, "exponential": EXPONENTIAL, "homogeneous": HOMOGENEOUS}
CIRCULANT = (EXPONENTIAL, HOMOGENEOUS)


@helper
def covariance_root(root: Array, structure: int, values: Array, cosines: Array, spectrum: Array) -> None:
    """Fill ``root`` (size,) from the noise's ``values``. ``cosines[k]`` is cos(2πk / size); ``spectrum`` is scratch."""
    size = len(root)
    for n in range(size):
        distance = min(n, size - n)
        if structure == ISOTROPIC:
            root[n] = values[0]
        elif structure == DIAGONAL:
            root[n] = values[n]
        elif structure == EXPONENTIAL:
            sigma = values[0]
            rho = values[1]
            root[n] = sigma * sigma * math.exp(-rho * distance)
        else:
            root[n] = values[distance]
    if structure > DIAGONAL:  # So far it is Σ's first row, whose Fourier transform holds the eigenvalues.
        _cosine_transform(spectrum, root, cosines)
        for k in range(size):
            spectrum[k] = math.sqrt(max(spectrum[k], 0.0)) / size
        _cosine_transform(root, spectrum, cosines)


@helper
def _cosine_transform(out: Array, values: Array, cosines: Array) -> None:
    size = len(cosines)
    for k in range(size):
        value = 0.0
        angle = 0  # k n modulo size
        for n in range(size):
            value += values[n] * cosines[angle]
            angle += k if angle + k < size else k - size
        out[k] = value


@inlined
def advance_noise(noise: Array, structure: int, root: Array, phi: float, draws: Array) -> None:
    """Set ``e ← φ e + sqrt(1 - φ²) Σ^(1/2) z`` for ``noise`` (size, width). z is ``draws[:size]``."""
    size, width = noise.shape
    gain = math.sqrt(1.0 - phi * phi)
    for n in range(size):
        if structure <= DIAGONAL:
            weight = gain * root[n]
            for j in range(0, width, LANES):
                store(noise, n, j, fma(weight, load(draws, n, j), phi * load(noise, n, j)))
        else:
            for j in range(0, width, LANES):
                coloured = root[n] * load(draws, 0, j)
                for k in range(1, size):
                    coloured = fma(root[abs(n - k)], load(draws, k, j), coloured)
                store(noise, n, j, fma(gain, coloured, phi * load(noise, n, j)))
