"""Signs that an estimate should not be trusted, read from the history of θ."""

from enum import IntFlag

import numpy as np

from nenkf_dask.filters.prior import Prior
from nenkf_dask.kernels.arrays import Array


class Diagnosis(IntFlag):
    """The bits of a store's ``diagnostics``."""

    COLLAPSED = 1
    DRIFTING = 2
    AT_BOUND = 4
    UNINFORMED = 8


WORDS = {
    Diagnosis.COLLAPSED: (
        "collapsed",
        "its spread fell faster than data can explain, so the estimate froze early and estimate_std means nothing. "
        'Use estimate.method = "likelihood".',
    ),
    Diagnosis.DRIFTING: (
        "still drifting",
        "over the second half of the run it moved far more than its spread. Run more cycles, or centre the prior on "
        "this estimate and run again.",
    ),
    Diagnosis.AT_BOUND: (
        "stuck at a bound",
        "it lies within its spread of a bound, and the best value may be beyond it. Widen a bound that you set.",
    ),
    Diagnosis.UNINFORMED: (
        "not informed by the data",
        "its spread is still that of the prior, so the estimate is little more than the prior's mean. Run more cycles, "
        "widen the prior, or leave it out.",
    ),
}


def diagnose(theta: Array, prior: Prior) -> Array:
    """Each parameter's :class:`Diagnosis`, from a finished run's (outer cycles + 1, members, parameters) history.

    Steady information shrinks the spread by 1/√2 over the second half of a run, and moves the mean by about one final
    spread. The thresholds are far from both.
    """
    moments = theta[[0, len(theta) // 2, -1]]
    moments[..., prior.logarithmic] = np.log(moments[..., prior.logarithmic])
    _, middle_mean, mean = np.nanmean(moments, axis=1)
    first_spread, middle_spread, spread = np.nanstd(moments, axis=1, ddof=1)
    at_bound = np.minimum(mean - prior.lower, prior.upper - mean) <= spread + 1e-6 * first_spread
    shrinking = (spread < 0.3 * middle_spread) & (spread < 0.05 * first_spread) & (len(theta) > 20)
    collapsed = (shrinking | (spread < 1e-5 * first_spread)) & ~at_bound
    drifting = (abs(mean - middle_mean) > 4 * spread) & ~collapsed & ~at_bound
    uninformed = spread > 0.8 * first_spread
    signs = collapsed, drifting, at_bound & ~uninformed, uninformed
    return np.sum([flag.value * sign for flag, sign in zip(Diagnosis, signs, strict=True)], axis=0).astype(np.int8)
