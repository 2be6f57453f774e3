"""The check of a posterior's ensemble size.

A filter's log-likelihood has an error that falls only as 1 / members. So some draws θ of the posterior are run again
with four times the members, and the change of their log-likelihood is fitted by least squares:

    Δ(θ) = a + g · (θ - mean)

Multiplying a Gaussian posterior with the covariance C by exp(Δ) moves its mean by C g, and its log-evidence by about a.
The larger ensemble has an error too, so these are only a part of the whole error.
"""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array

ENLARGEMENT = 4
TOLERATED_SHIFT = 0.3  # in standard deviations of the posterior

_FEWEST_DRAWS = 60
_DRAWS_PER_COEFFICIENT = 4
_SEEN_SHARE = 1 - 1 / ENLARGEMENT  # of an error that falls as 1 / members
_SAFE_SHIFT = 0.1  # Advice aims well under what is tolerated, since the check sees only a part of the error.


@dataclass(frozen=True)
class EnsembleEffect:
    """What the larger ensemble changes. Both fields are NaN if too few of its runs have ended."""

    shift: Array  # (parameters,): of the mean, in standard deviations of the posterior
    evidence_error: float  # of the log-evidence with the experiment's own members


def draws_to_check(parameters: int) -> int:
    return max(_FEWEST_DRAWS, _DRAWS_PER_COEFFICIENT * (1 + parameters))


def ensemble_effect(theta: Array, changes: Array, mean: Array, covariance: Array, tempering: float) -> EnsembleEffect:
    """Fit the ``changes`` Δ (draws,) at ``theta`` (draws, parameters). A run that was lost has NaN.

    The posterior has this ``mean`` and ``covariance``, and holds the likelihood to the power ``tempering``.
    """
    has_ended = np.isfinite(changes)
    if has_ended.sum() < max(len(changes) / 2, len(mean) + 2):
        return EnsembleEffect(np.full(len(mean), np.nan), math.nan)
    std = np.sqrt(np.diag(covariance))
    std = np.where(std > 0, std, 1.0)
    standardized = (theta[has_ended] - mean) / std
    design = np.column_stack([np.ones(len(standardized)), standardized])
    coefficients, *_ = np.linalg.lstsq(design, changes[has_ended])
    intercept = coefficients[0]
    slope = coefficients[1:]
    correlation = covariance / np.outer(std, std)
    return EnsembleEffect(tempering * correlation @ slope, abs(intercept) / _SEEN_SHARE)


def largest_shift(shifts: list[Array]) -> Array:
    """Return each parameter's largest shift (parameters,): that of the whole posterior, which is first, or a peak's.

    The whole posterior's standard deviation spans its peaks, and would hide a shift within one.
    """
    whole, *of_peaks = shifts
    for shift in of_peaks:
        whole = np.where(abs(shift) > abs(whole), shift, whole)
    return whole


def members_that_would_do(members: int, shift: float) -> int:
    """Return the members at which a ``shift`` would be safely small."""
    return rounded_up(members * shift / _SAFE_SHIFT)


def rounded_up(members: float) -> int:
    """Round up to two digits."""
    needed = math.ceil(members)
    unit = 10 ** max(len(str(needed)) - 2, 0)
    return math.ceil(needed / unit) * unit
