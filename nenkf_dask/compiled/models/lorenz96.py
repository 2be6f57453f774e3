"""The kernel of ``nenkf_dask.models.lorenz96_truncated`` and ``nenkf_dask.models.lorenz96``.

    dx[n]/dt = (x[n+1] - x[n-2]) x[n-1] - x[n] + a0 + a1 x[n] + e[n]

The values of the truncated model are ``(a0, a1)``. The plain model's one value is its forcing a0, and a1 is 0.

A step is one of the classical Runge-Kutta method. With the tendency f, its stages give

    y1 = x + dt/2 f(x)        y2 = x + dt/2 f(y1)        y3 = x + dt f(y2)

The first three tendencies need not be kept, since these states hold them:

    new x = x + (y1 + 2 y2 + y3 - 4 x) / 3 + dt/6 f(y3)
"""

from typing import Any

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import inlined
from nenkf_dask.compiled.lanes import fma, load, store
from nenkf_dask.compiled.layout import LANES
from nenkf_dask.compiled.models.convention import Step, view
from nenkf_dask.models.interface import BoundModel

_CACHED_NUMBERS = 2**14


@inlined
def _stage(
    out: Array, at: Array, x: Array, forcing: Array, y1: Array, y2: Array, a0: float, slope: float, h: float, last: bool
) -> None:
    """Set ``out = x + h f(at)``, for arrays (size, width). ``slope`` is a1 - 1.

    In the ``last`` stage ``at`` is y3, and ``(y1 + 2 y2 + y3 - 4 x) / 3`` is added. The others do not use y1 and y2.
    """
    size = len(x)
    rows = size if x.size <= _CACHED_NUMBERS else 1  # A large ensemble is read in the order in which it lies in memory.
    for first in range(0, size, rows):
        for j in range(0, x.shape[1], LANES):
            # These three move along the ring with n, so that each variable is loaded once.
            two_behind = load(at, (first - 2) % size, j)
            behind = load(at, (first - 1) % size, j)
            here = load(at, first, j)
            for n in range(first, first + rows):
                ahead = load(at, n + 1 if n + 1 < size else 0, j)
                linear_part = fma(slope, here, a0 + load(forcing, n, j))
                tendency = fma(ahead - two_behind, behind, linear_part)
                start = load(x, n, j)
                if last:
                    stages = fma(2.0, load(y2, n, j), load(y1, n, j) + here)
                    start = fma(1.0 / 3.0, fma(-4.0, start, stages), start)
                store(out, n, j, fma(h, tendency, start))
                two_behind = behind
                behind = here
                here = ahead


def build(model: BoundModel, width: int) -> Step:
    """Make the step for ensembles of ``width`` columns.

    The shape is a constant of the step, so the compiler unrolls the loop around a small ring, which halves the cost.
    """
    size = model.size
    has_a1 = model.function.count > 1

    def step(state: Any, noise: Any, parameters: Any, memory: Any, members: int, t: float, dt: float, seed: int) -> int:
        x = view(state, (size, width))
        forcing = view(noise, (size, width))
        stages = view(memory, (3, size, width))
        y1 = stages[0]
        y2 = stages[1]
        y3 = stages[2]
        a0 = parameters[0]
        slope = parameters[1] - 1.0 if has_a1 else -1.0
        _stage(y1, x, x, forcing, y1, y2, a0, slope, dt / 2, False)
        _stage(y2, y1, x, forcing, y1, y2, a0, slope, dt / 2, False)
        _stage(y3, y2, x, forcing, y1, y2, a0, slope, dt, False)
        _stage(x, y3, x, forcing, y1, y2, a0, slope, dt / 6, True)
        return 0

    return step
