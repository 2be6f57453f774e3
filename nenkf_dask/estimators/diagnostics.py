"""Signs that an estimate should not be trusted, read from the history of θ or from the posterior's draws."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.prior import Prior

_UNINFORMED = 0.8  # A spread over this share of the prior's shows that the data said little.
_NEAR_AN_END = 0.05  # as a share of a uniform or log-uniform prior


class Diagnosis(IntFlag):
    """The bits of a store's ``diagnostics``."""

    COLLAPSED = 1
    DRIFTING = 2
    AT_BOUND = 4
    UNINFORMED = 8
    RUNAWAY = 16


@dataclass(frozen=True)
class Wording:
    """How the summary names a diagnosis, and what it advises."""

    words: str
    advice: str
    is_cured_by_posterior: bool = False


WORDINGS = {
    Diagnosis.COLLAPSED: Wording(
        "collapsed",
        "Its spread fell faster than data can explain, so the estimate froze early and estimate_std means nothing.",
        is_cured_by_posterior=True,
    ),
    Diagnosis.DRIFTING: Wording(
        "still drifting",
        "Over the second half of the run it moved far more than its spread. Run more cycles, or set estimate.drift if "
        "the true value may change with time.",
        is_cured_by_posterior=True,
    ),
    Diagnosis.AT_BOUND: Wording(
        "stuck at a bound",
        "It lies within its spread of a bound, and the best value may be beyond it. Widen a bound that you set. "
        "A bound near the end of the setting's own range moves with the prior's mean.",
    ),
    Diagnosis.UNINFORMED: Wording(
        "not informed by the data",
        "Its spread is still that of the prior, so the estimate is little more than the prior's mean. Run more cycles, "
        "widen the prior, or leave it out.",
    ),
    Diagnosis.RUNAWAY: Wording(
        "ran away",
        "Its ensemble, or one member, went so far up the log-normal prior's tail that the filters could not tell one "
        "value from another. Those runs are left out of the mean. Give the prior an upper bound.",
        is_cured_by_posterior=True,
    ),
}


def diagnose(theta: Array, prior: Prior, may_drift: bool = False) -> Array:
    """Return each parameter's :class:`Diagnosis`, from a run's history (outer cycles + 1, members, parameters).

    Steady information shrinks the spread by 1/√2 over the second half of a run, and moves the mean by about one final
    spread. The thresholds are far from both. A θ that ``may_drift`` is meant to keep moving.
    """
    first_middle_last = _as_judged(prior.coordinates(theta[[0, len(theta) // 2, -1]]), prior)
    first_mean, middle_mean, mean = np.nanmean(first_middle_last, axis=1)
    first_spread, middle_spread, spread = np.nanstd(first_middle_last, axis=1, ddof=1)

    distance = _distance_to_bound(mean, prior)
    at_bound = distance <= spread + 1e-6 * first_spread
    # No member is ever moved onto an end of a flat prior. They close in on it, and their spread shrinks as they do.
    at_bound |= prior.is_flat & (distance <= np.minimum(2 * spread, _NEAR_AN_END))
    shrinking = (spread < 0.3 * middle_spread) & (spread < 0.05 * first_spread) & (len(theta) > 20)
    collapsed = (shrinking | (spread < 1e-5 * first_spread)) & ~at_bound
    drifting = (abs(mean - middle_mean) > 4 * spread) & ~collapsed & ~at_bound
    uninformed = spread > _UNINFORMED * first_spread
    if may_drift:
        drifting[:] = False
        uninformed &= abs(mean - first_mean) < 2 * spread  # The walk keeps the spread wide, whatever the data say.

    bits = np.zeros(len(mean), np.int8)
    bits[collapsed] |= Diagnosis.COLLAPSED.value
    bits[drifting] |= Diagnosis.DRIFTING.value
    bits[at_bound & ~uninformed] |= Diagnosis.AT_BOUND.value
    bits[uninformed] |= Diagnosis.UNINFORMED.value
    bits[_has_run_away(theta[-1], mean, prior)] = Diagnosis.RUNAWAY.value  # The other signs then mean nothing.
    return bits


def _as_judged(theta: Array, prior: Prior) -> Array:
    """Return θ (..., parameters) in the prior's coordinates, but that of a flat prior as its share of the range.

    In normal scores, the ends of a uniform or log-uniform prior would be out of any estimate's reach.
    """
    if not prior.is_flat.any():
        return theta
    from scipy.special import ndtr  # Its import is slow, and few commands need it.

    return np.where(prior.is_flat, ndtr(theta), theta)


def _distance_to_bound(mean: Array, prior: Prior) -> Array:
    """Return how far each parameter's mean is from its nearer bound, both as they are judged."""
    return np.minimum(mean - _as_judged(prior.lower, prior), _as_judged(prior.upper, prior) - mean)


def _has_run_away(members: Array, log_mean: Array, prior: Prior) -> Array:
    """Mark the parameters that have run away, given the last ensemble (members, parameters) in its own units.

    Only a log-normal parameter can grow by orders of magnitude. Either a lone member does, and carries the mean past
    most of the others. Or they all end far up the prior's tail, and a hundred times above its median.
    """
    lone_member = np.nanmean(members, axis=0) > 1.5 * np.nanquantile(members, 0.75, axis=0)
    all_members = log_mean - prior.mean > np.maximum(3 * prior.std, np.log(100))
    return prior.logarithmic & (lone_member | all_members)


def diagnose_posterior(z: Array, prior: Prior) -> Array:
    """Return each parameter's :class:`Diagnosis`, from the normal scores (draws, parameters) of a posterior's draws."""
    uninformed = (z.std(axis=0) > _UNINFORMED) & (abs(z.mean(axis=0)) < 0.5)
    theta = _as_judged(prior.from_normal_scores(z), prior)
    mean = theta.mean(axis=0)
    # A density that falls away exponentially from a bound has its mean one standard deviation from it.
    at_bound = _distance_to_bound(mean, prior) <= 1.2 * theta.std(axis=0)

    bits = np.zeros(len(mean), np.int8)
    bits[at_bound & ~uninformed] |= Diagnosis.AT_BOUND.value
    bits[uninformed] |= Diagnosis.UNINFORMED.value
    return bits
