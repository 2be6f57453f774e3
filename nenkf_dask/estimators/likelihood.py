"""Fisher scoring of the innovations' likelihood, with the posterior kept apart from where the inner filters run.

An ensemble whose spread is both the posterior and the distance between the filters collapses: as it narrows, the
filters' differences become noise, which it takes for information. So here

1. the filters run at *probes*, a fixed distance around a centre;
2. C and g are regressed on the probes. That gives one window's Fisher information F and score s at the probes' mean m,
   and so its log-likelihood, ``sᵀ (θ - m) - ½ (θ - m)ᵀ F (θ - m)``. What the regression leaves unexplained is noise,
   which adds a known amount N to F;
3. the windows' log-likelihoods are summed, with the noise taken out, and added to the prior's;
4. the centre follows the posterior mean at a limited speed, since a filter takes several windows to forget its old θ.

θ is in units of the prior throughout, so the prior is N(0, I). Vectors are columns, (repeats, parameters, 1).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.etkf import inverse_root
from nenkf_dask.estimators.information import information
from nenkf_dask.estimators.interface import Belief, Estimator, Predictions
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.methods.declarations import POSITIVE, Option

_SPEED = 0.03  # of the centre, in prior standard deviations per update
_REACH = 10.0  # A short run moves faster, so that its centre can go this far.
_MOST_NOISE = 0.6  # of the information in any direction is taken out, since the noise is itself uncertain
_FADING = 0.2  # Over this share of a run the earlier windows fade, since they were linearized far from the answer.


@dataclass(frozen=True)
class Posterior(Belief):
    """The sums over the windows so far. Matrices are (repeats, parameters, parameters)."""

    design: Array  # (repeats, filters, parameters), with mean 0 and covariance I exactly
    centre: Array
    offsets: Array  # of the probes from the centre, shaped as design
    information: Array  # Σ F
    information_times_mean: Array  # Σ F m
    noise: Array  # Σ N
    noise_times_mean: Array  # Σ N m
    score: Array  # Σ s
    score_variance: Array
    updates_done: Array  # (repeats,)
    updates_planned: Array


def start(prior: Prior, rng: np.random.Generator, filters: int, updates: int, probe: float) -> Posterior:
    """Start at the prior, with probes ``probe`` of its standard deviations apart."""
    parameters = len(prior.mean)
    draws = rng.random((filters, parameters))
    design = np.linalg.qr(draws - draws.mean(axis=0)).Q * np.sqrt(filters - 1)
    return Posterior(
        theta=prior.from_standard(design),
        probes=prior.from_standard(probe * design),
        design=design,
        centre=np.zeros((parameters, 1)),
        offsets=probe * design,
        information=np.zeros((parameters, parameters)),
        information_times_mean=np.zeros((parameters, 1)),
        noise=np.zeros((parameters, parameters)),
        noise_times_mean=np.zeros((parameters, 1)),
        score=np.zeros((parameters, 1)),
        score_variance=np.zeros((parameters, parameters)),
        updates_done=np.array(0),
        updates_planned=np.array(updates),
    )


def update(belief: Posterior, predictions: Predictions, used: Array, prior: Prior) -> Posterior:
    """Add one window to the sums, and move the centre toward the new posterior mean."""
    C, g = information(predictions, used, with_covariances=True)
    F, N, s, m = _regress(C, g, prior.to_standard(belief.probes), used)

    done = belief.updates_done[:, None, None]
    planned = belief.updates_planned[:, None, None]
    kept = np.where(done < _FADING * planned, (done / (done + 1)) ** 2, 1.0)
    summed = replace(
        belief,
        information=kept * belief.information + F,
        information_times_mean=kept * belief.information_times_mean + F @ m,
        noise=kept * belief.noise + N,
        noise_times_mean=kept * belief.noise_times_mean + N @ m,
        score=kept * belief.score + s,
        score_variance=kept**2 * belief.score_variance + F,
        updates_done=belief.updates_done + 1,
    )
    mean, covariance, _ = _moments(summed, prior)
    speed = np.maximum(_SPEED, _REACH / planned)
    centre = belief.centre + np.clip(mean - belief.centre, -speed, speed)
    return replace(
        summed,
        theta=_ensemble(mean, covariance, belief.design, prior),
        probes=prior.from_standard(centre.mT + belief.offsets),
        centre=centre,
    )


def _moments(sums: Posterior, prior: Prior) -> tuple[Array, Array, Array]:
    """Return the posterior's mean and covariance, and the precision with which the sums give that mean."""
    identity = np.eye(len(prior.mean))
    removed = _MOST_NOISE / np.maximum(_largest_ratio(sums.noise, identity + sums.information), _MOST_NOISE)
    precision = identity + sums.information - removed * sums.noise
    inverse_precision = np.linalg.inv(precision)
    mean = inverse_precision @ (sums.score + sums.information_times_mean - removed * sums.noise_times_mean)
    mean = np.clip(mean, prior.to_standard(prior.lower)[:, None], prior.to_standard(prior.upper)[:, None])
    # The "sandwich" of information and score variance, which counts the noise as uncertainty.
    covariance = inverse_precision @ (identity + sums.score_variance) @ inverse_precision
    return mean, covariance, precision


def _ensemble(mean: Array, covariance: Array, design: Array, prior: Prior) -> Array:
    return prior.from_standard(mean.mT + design @ np.linalg.cholesky(covariance).mT)


def walk(belief: Posterior, alive: Array, prior: Prior, drift: float) -> Posterior:
    """Shrink the sums so that the posterior keeps its mean, and its covariance grows by ``drift² I``.

    The precision Λ becomes ``(Λ⁻¹ + drift² I)⁻¹``, which is G Λ G with ``G = (I + drift² Λ)^(-1/2)``.
    """
    mean, covariance, precision = _moments(belief, prior)
    identity = np.eye(len(prior.mean))
    G = inverse_root(identity + drift**2 * precision)
    with_prior = G @ (identity + belief.information) @ G
    noise = G @ belief.noise @ G
    precision = G @ precision @ G
    covariance = covariance + drift**2 * identity
    return replace(
        belief,
        theta=_ensemble(mean, covariance, belief.design, prior),
        information=with_prior - identity,
        information_times_mean=with_prior @ mean,
        noise=noise,
        noise_times_mean=noise @ mean,
        score=np.zeros_like(mean),
        score_variance=precision @ covariance @ precision - identity,
    )


def _regress(C: Array, g: Array, probes: Array, used: Array) -> tuple[Array, Array, Array, Array]:
    """Return one window's F, N, s and m, by least squares on the ``probes`` (repeats, filters, parameters)."""
    parameters = probes.shape[-1]
    taking_part = used[..., None]
    filters = taking_part.sum(axis=1, keepdims=True)
    m = (probes * taking_part).sum(axis=1, keepdims=True) / filters
    anomalies = (probes - m) * taking_part
    scatter = anomalies.mT @ anomalies
    inverse_scatter = np.linalg.inv(scatter + 1e-12 * np.eye(parameters))  # Probes on a bound may coincide.
    regression = inverse_scatter @ anomalies.mT

    F = regression @ C @ regression.mT
    s = regression @ g[..., None]
    unexplained = np.linalg.trace(C) - np.linalg.trace(F @ scatter)
    N = unexplained[:, None, None] / (filters - 1 - parameters) * inverse_scatter
    return F, N, s, m.mT


def _largest_ratio(numerator: Array, denominator: Array) -> Array:
    """Return the largest ratio of two quadratic forms in any direction, as (repeats, 1, 1)."""
    whitening = np.linalg.inv(np.linalg.cholesky(denominator))
    return np.linalg.eigvalsh(whitening @ numerator @ whitening.mT)[:, -1, None, None]


def _further_defaults(table: dict[str, Any], outer_cycles: int) -> dict[str, Any]:
    return {
        "warmup": min(10, outer_cycles // 10),
        "probe": 0.3 if table["shared_noise"] else 0.5,  # Filters with their own draws differ more by chance.
    }


LIKELIHOOD = Estimator(
    name="likelihood",
    start=start,
    update=update,
    walk=walk,
    belief_type=Posterior,
    options=(Option("probe", float, POSITIVE),),
    further_defaults=_further_defaults,
    fewest_filters=lambda parameters: parameters + 2,  # for the regression to leave something unexplained
    sees_covariances=True,
    tolerated_distance=0.1,  # An ETKF learns from a poor filter, but a regression is thrown off by one.
)
