"""The likelihood update: Fisher scoring for θ, with the posterior kept apart from where the inner filters run.

An ensemble whose spread is both the posterior and the probe collapses: as it narrows, the filters' differences become
noise, which it takes for information. So here

- the filters run at *probes* a fixed distance around a centre, which follows the posterior mean at a limited speed,
  since a filter takes several windows to forget its old θ;
- C and g are regressed on the probes, which gives the Fisher information and the score. What the regression leaves
  unexplained is noise, and its share is taken out of the information;
- the posterior sums the windows' quadratic log-likelihoods, and its covariance is the sandwich of information and
  score variance. The first windows fade, since they were linearized far from the answer.

Everything is in units of the prior, which is then N(0, I).
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.filters.belief import Belief
from nenkf_dask.kernels.arrays import Array, padded
from nenkf_dask.kernels.jit import part
from nenkf_dask.kernels.linalg import add_to_diagonal, combine, factorize, invert, multiply

_SPEED = 0.03  # of the centre per update; a short run moves faster, so as to cross _REACH
_REACH = 10.0
_MOST_NOISE = 0.6  # of the information in any direction is taken out, since the noise is itself uncertain
_FADING = 0.2  # the share of a run over which a window's weight rises to 1


class Posterior(NamedTuple):
    """What a belief has beside its members, with a row per repeat, and the memory that one update needs."""

    design: Array
    centre: Array
    offsets: Array
    sums: Array
    score: Array
    score_variance: Array
    updates: Array
    tall: Array
    square: Array
    vectors: Array

    @classmethod
    def of(cls, beliefs: Belief) -> "Posterior":
        """Of stacked beliefs, whose arrays it shares."""
        _, filters, count = beliefs["design"].shape
        shapes = (3, filters + 1, padded(count)), (6, count, padded(count + 1)), (3, count)
        return cls(*(beliefs[name] for name in cls._fields[: -len(shapes)]), *map(np.zeros, shapes))

    @classmethod
    def absent(cls) -> "Posterior":
        """Empty arrays of the same kinds, so that one compiled kernel serves the ETKF too."""
        vectors, matrices, sums, updates = *(np.zeros((0,) * axes) for axes in (2, 3, 4)), np.zeros((0, 0), int)
        return cls(matrices, vectors, matrices, sums, vectors, matrices, updates, matrices, matrices, vectors)


@part
def _regress(terms: Array, score: Array, middle: Array, used: int, gram: Array, tall: Array, work: Array) -> bool:
    """One window's ``score``, and its ``terms`` of a belief's sums. False if that fails.

    ``tall[0]`` holds the probes less their ``middle``, and zeros for the filters that are not among those ``used``.
    """
    filters, count, anomalies, slopes, products = len(gram) - 1, len(score), tall[0], tall[1], tall[2]
    apparent, noise, scatter, factor = terms[0], terms[1], work[0], work[1]
    multiply(scatter, anomalies.T, anomalies, count, filters, count, 1.0)
    combine(factor, 1.0, scatter, 0.0, scatter, count, count)
    add_to_diagonal(factor, 1e-12, count)  # probes on a bound may coincide
    if not invert(noise, factor, count):
        return False
    multiply(slopes, anomalies, noise, filters, count, count, 1.0)
    multiply(products, gram, slopes, filters + 1, filters, count, 1.0)  # of C, and in the last row of g
    multiply(apparent, slopes.T, products, count, filters, count, 1.0)
    unexplained = 0.0
    for j in range(filters):
        unexplained += gram[j, j]
    for p in range(count):
        score[p] = products[filters, p]
        for q in range(count):
            unexplained -= apparent[p, q] * scatter[p, q]
    combine(noise, unexplained / (used - 1 - count), noise, 0.0, noise, count, count)
    for term in range(2):
        for p in range(count):
            terms[term, p, count] = 0.0
            for q in range(count):
                terms[term, p, count] += terms[term, p, q] * middle[q]
    return True


@part
def _noise_share(apparent: Array, noise: Array, work: Array) -> float:
    """The largest eigenvalue of ``(I + apparent)⁻¹ noise``, by bisection, or _MOST_NOISE if that is larger."""
    count, low, high, share = len(noise), _MOST_NOISE, math.inf, _MOST_NOISE
    while True:
        combine(work, share, apparent, -1.0, noise, count, count)
        add_to_diagonal(work, share, count)
        low, high = (share, high) if math.isnan(factorize(work, work, count)) else (low, share)
        share = min(2.0 * low, 0.5 * (low + high))
        if not low < share < high:
            return high


@part
def update(
    theta: Array, probes: Array, prior: Array, used: Array, taking_part: int, gram: Array, belief: Posterior, r: int
) -> None:
    """Update repeat ``r``, given C and g of the ``taking_part`` filters that are ``used`` in ``gram``.

    Predictions that are finite but absurd can leave a matrix singular to rounding. Nothing then changes.
    """
    (filters, count), origin, unit, lower, upper = probes.shape, prior[0], prior[1], prior[2], prior[3]
    done, updates, tall, square = belief.updates[r, 0], belief.updates[r, 1], belief.tall, belief.square
    middle, score, pull = belief.vectors[0], belief.vectors[1], belief.vectors[2]
    sums, variance, net, inverse, covariance = square[:2], square[2], square[3], square[4], square[5]
    for p in range(count):
        middle[p] = 0.0
        for j in range(filters):
            tall[0, j, p] = (probes[j, p] - origin[p]) / unit[p]
            middle[p] += used[j] * tall[0, j, p] / taking_part
        for j in range(filters):
            tall[0, j, p] = used[j] * (tall[0, j, p] - middle[p])
    if not _regress(sums, score, middle, taking_part, gram, tall, square[3:]):
        return

    kept = done * done / ((done + 1) * (done + 1)) if done < _FADING * updates else 1.0
    for p in range(count):
        score[p] += kept * belief.score[r, p]
        for q in range(count):
            variance[p, q] = kept * kept * belief.score_variance[r, p, q] + sums[0, p, q]
        for q in range(count + 1):
            sums[0, p, q] += kept * belief.sums[r, 0, p, q]
            sums[1, p, q] += kept * belief.sums[r, 1, p, q]
    combine(net, 1.0, sums[0], -_MOST_NOISE / _noise_share(sums[0], sums[1], net), sums[1], count, count + 1)
    for p in range(count):
        pull[p] = score[p] + net[p, count]
    add_to_diagonal(net, 1.0, count)
    if not invert(inverse, net, count):
        return
    multiply(net, variance, inverse, count, count, count, 1.0)  # the sandwich: inverse (I + variance) inverse
    combine(net, 1.0, net, 1.0, inverse, count, count)
    multiply(covariance, inverse, net, count, count, count, 1.0)
    if math.isnan(factorize(covariance, covariance, count)):
        return

    speed, belief.updates[r, 0] = max(_SPEED, _REACH / updates), done + 1
    for p in range(count):
        mean = 0.0
        for q in range(count):
            mean += inverse[p, q] * pull[q]
            belief.score_variance[r, p, q] = variance[p, q]
        for q in range(count + 1):
            belief.sums[r, 0, p, q], belief.sums[r, 1, p, q] = sums[0, p, q], sums[1, p, q]
        mean = min(max(mean, (lower[p] - origin[p]) / unit[p]), (upper[p] - origin[p]) / unit[p])
        belief.score[r, p] = score[p]
        belief.centre[r, p] += min(max(mean - belief.centre[r, p], -speed), speed)
        for j in range(filters):
            member = mean + belief.design[r, j, p] / math.sqrt(covariance[p, p])  # times the Cholesky factor
            for q in range(p):
                member += belief.design[r, j, q] * covariance[q, p] * math.sqrt(covariance[q, q])
            probe = belief.centre[r, p] + belief.offsets[r, j, p]
            theta[j, p] = min(max(origin[p] + unit[p] * member, lower[p]), upper[p])
            probes[j, p] = min(max(origin[p] + unit[p] * probe, lower[p]), upper[p])
