"""The kernel of ``nenkf_dask.models.lorenz96_two_scale``, by the classical Runge-Kutta method.

That file has the equations, and the *coupled* and the *split* step. The parameters are ``(F, h, b, c, M)``, and for a
split step also ``(fast_dt, fast_steps)``. The model mostly runs as a truth, with one member. So the lanes of a vector
hold neighbours on the ring of the fast variables y, and not members as in the other kernels.
"""

from typing import Any

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import inlined
from nenkf_dask.compiled.lanes import fma, load, splat, store, total
from nenkf_dask.compiled.layout import LANES
from nenkf_dask.compiled.models.convention import Step, view
from nenkf_dask.models.interface import BoundModel

# One member at a time is copied to a row of the work array, which is laid out as
#
#     x[0] ... x[size - 1],  y[-1],  y[0] ... y[-1],  y[0], y[1],  room for the last vector to overhang
#
# The three copies around y are its halo. With them, a vector of neighbours can be loaded across the ends of the ring.
_HALO_AND_OVERHANG = 3 + 2 * LANES

# The rows of the work array.
_START = 0  # the state before the step
_TENDENCY = 1
_AT = 2  # the state at which the next stage takes its tendency
_SUM = 3  # the state after the step, as far as the stages have added it up
_ROWS = 4

# The places among the parameters. M is at place 4, and is known from the shape.
_FORCING = 0
_H = 1
_B = 2
_C = 3
_FAST_DT = 5
_FAST_STEPS = 6

# Which variables keep their values during a step.
_HOLD_NOTHING = 0
_HOLD_SLOW = 1
_HOLD_FAST = 2


@inlined
def _tendency(rows: Array, source: int, size: int, fast: int, forcing: float, h: float, b: float, c: float) -> None:
    """Put the tendency of the state ``rows[source]`` in ``rows[_TENDENCY]``. ``fast`` is M."""
    at = rows[source]
    coupling = h * c / b
    ring_start = size + 1
    ring_end = ring_start + size * fast

    # Fill the halo.
    at[ring_end + 1] = at[ring_start + 1]
    at[ring_end] = at[ring_start]
    at[ring_start - 1] = at[ring_end - 1]

    for n in range(size):
        # The fast variables that belong to x[n]. If the last vector overhangs into those of x[n + 1], what it writes
        # there is written again in the next round, and it is left out of the sum.
        first = ring_start + n * fast
        end = first + fast
        drive = coupling * at[n]
        sums = splat(0.0)
        for m in range(first, end, LANES):
            here = load(rows, source, m)
            advection = (load(rows, source, m - 1) - load(rows, source, m + 2)) * load(rows, source, m + 1)
            store(rows, _TENDENCY, m, fma(c * b, advection, fma(-c, here, drive)))
            if m + LANES <= end:
                sums = sums + here
        fast_sum = total(sums)
        for m in range(end - fast % LANES, end):
            fast_sum += at[m]

        # The slow variable itself.
        ahead = n + 1 if n + 1 < size else 0
        behind = n - 1 if n > 0 else size - 1
        two_behind = behind - 1 if behind > 0 else size - 1
        rows[_TENDENCY, n] = (at[ahead] - at[two_behind]) * at[behind] - at[n] + forcing - coupling * fast_sum


@inlined
def _runge_kutta(rows: Array, size: int, fast: int, parameters: Any, dt: float, held: int) -> None:
    """Put in ``rows[_SUM]`` the state one step after ``rows[_START]``. The ``held`` variables keep their values."""
    end = size + 1 + size * fast
    for stage in range(4):
        source = _AT if stage else _START
        _tendency(rows, source, size, fast, parameters[_FORCING], parameters[_H], parameters[_B], parameters[_C])
        if held == _HOLD_SLOW:
            for n in range(size):
                rows[_TENDENCY, n] = 0.0
        elif held == _HOLD_FAST:
            for m in range(size + 1, end):
                rows[_TENDENCY, m] = 0.0
        reach = dt if stage == 2 else dt / 2  # from the start to where the next stage takes its tendency
        weight = dt / 3 if 0 < stage < 3 else dt / 6  # of this stage's tendency in the step
        sum_so_far = _SUM if stage else _START
        for j in range(0, end, LANES):
            tendency = load(rows, _TENDENCY, j)
            store(rows, _SUM, j, fma(weight, tendency, load(rows, sum_so_far, j)))
            store(rows, _AT, j, fma(reach, tendency, load(rows, _START, j)))


def build(model: BoundModel, width: int) -> Step:
    """Make the step for ensembles of ``width`` columns."""
    size = model.size
    variables = model.variables
    fast = variables // size - 1
    length = (variables + _HALO_AND_OVERHANG) // LANES * LANES  # of a row of the work array, in whole vectors
    is_split = model.function.count > _FAST_DT
    held_first = _HOLD_FAST if is_split else _HOLD_NOTHING

    def step(state: Any, noise: Any, parameters: Any, memory: Any, members: int, t: float, dt: float, seed: int) -> int:
        x = view(state, (variables, width))
        rows = view(memory, (_ROWS, length))
        for member in range(members):
            for n in range(size):
                rows[_START, n] = x[n, member]
            for m in range(size, variables):  # The halo moves y on by one place.
                rows[_START, m + 1] = x[m, member]
            _runge_kutta(rows, size, fast, parameters, dt, held_first)
            for n in range(size):
                x[n, member] = rows[_SUM, n]
            if is_split:
                # rows[_START] still has the slow variables from before their step, and those drive the fast ones.
                for _ in range(int(parameters[_FAST_STEPS])):
                    _runge_kutta(rows, size, fast, parameters, parameters[_FAST_DT], _HOLD_SLOW)
                    for m in range(size + 1, variables + 1):
                        rows[_START, m] = rows[_SUM, m]
            for m in range(size, variables):
                x[m, member] = rows[_SUM, m + 1]
        return 0

    return step
