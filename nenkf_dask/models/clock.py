"""The times of a model's steps, which do not depend on when the model is observed.

Adding up steps of 0.1 in floating point misses whole numbers, and ``t % 1 == 0`` or ``table[int(t)]`` then goes wrong.
So time is counted in whole *ticks*, such as tenths, and one division gives the float that is nearest to the exact time.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

_MOST_TICKS = 10**9  # in a unit of time


class Clock(NamedTuple):
    """Step n begins at ``(origin + n * step) / ticks``."""

    origin: float
    step: float
    ticks: float  # in a unit of time
    counts_back: bool = False  # Edition 2 counted back from each observation's time instead.


def clock_of(origin: float, dt: float) -> Clock:
    exact_origin = Fraction(origin).limit_denominator(math.isqrt(_MOST_TICKS))
    exact_step = Fraction(dt).limit_denominator(_MOST_TICKS)
    if float(exact_step) != dt:  # No simple fraction rounds to it, so it has no round times to miss.
        return Clock(origin, dt, 1.0)
    if float(exact_origin) != origin:
        return Clock(origin * exact_step.denominator, float(exact_step.numerator), float(exact_step.denominator))
    ticks = math.lcm(exact_origin.denominator, exact_step.denominator)
    return Clock(float(exact_origin * ticks), float(exact_step * ticks), float(ticks))


def time_before(clock: Clock, end_time: Any, steps: Any) -> Any:
    """Return the time so many ``steps`` before the step that is nearest to ``end_time``. Both may be arrays."""
    if clock.counts_back:
        return end_time - steps * clock.step
    last = np.rint((end_time * clock.ticks - clock.origin) / clock.step)
    return (clock.origin + (last - steps) * clock.step) / clock.ticks
