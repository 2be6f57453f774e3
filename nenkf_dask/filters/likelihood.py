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

import numpy as np

from nenkf_dask.filters.prior import Belief, Prior
from nenkf_dask.kernels.arrays import Array

_SPEED = 0.03  # of the centre per update; a short run moves faster, so as to cross _REACH
_REACH = 10.0
_MOST_NOISE = 0.6  # of the information in any direction is taken out, since the noise is itself uncertain
_FADING = 0.2  # the share of a run over which a window's weight rises to 1


def start(prior: Prior, generator: np.random.Generator, filters: int, updates: int, probe: float) -> Belief:
    """The belief before the first of ``updates`` updates. ``probe`` is the spread of the probes."""
    count = len(prior.mean)
    draws = generator.random((filters, count))
    vectors = {name: np.zeros(count) for name in ("centre", "score")}
    matrices = {"sums": np.zeros((2, count, count + 1)), "score_variance": np.zeros((count, count))}
    design = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(filters - 1)  # mean 0 and covariance I, exactly
    belief = {"design": design, "offsets": probe * design, "updates": np.array([0, updates]), **vectors, **matrices}
    return belief | _members(belief, prior, np.zeros(count), np.eye(count))


def _members(belief: Belief, prior: Prior, mean: Array, covariance: Array) -> Belief:
    """The posterior as an ensemble, and the probes."""
    theta, probes = mean + belief["design"] @ np.linalg.cholesky(covariance).T, belief["centre"] + belief["offsets"]
    return {"theta": prior.clip(prior.mean + prior.std * theta), "probes": prior.clip(prior.mean + prior.std * probes)}


def update(belief: Belief, prior: Prior, used: Array, gram: Array, projection: Array) -> Belief:
    """One update, from C (``gram``) and g (``projection``) of the inner filters ``used``."""
    probes = (belief["probes"][used] - prior.mean) / prior.std
    (filters, count), middle = probes.shape, probes.mean(axis=0)
    anomalies, identity = probes - middle, np.eye(count)
    scatter = anomalies.T @ anomalies
    inverse_scatter = np.linalg.inv(scatter + 1e-12 * identity)  # probes on a bound may coincide
    slopes = inverse_scatter @ anomalies.T
    score, apparent = slopes @ projection, slopes @ gram @ slopes.T  # the latter is also the score's variance
    noise = (gram.trace() - (apparent * scatter).sum()) / (filters - 1 - count) * inverse_scatter

    done, updates = belief["updates"]
    kept = (done / (done + 1)) ** 2 if done < _FADING * updates else 1.0
    # Sums of the apparent information and of its noise. A last column holds each times where it was measured.
    terms = np.array([apparent, noise])
    sums = kept * belief["sums"] + np.concatenate([terms, terms @ middle[:, None]], axis=2)
    score, variance = kept * belief["score"] + score, kept**2 * belief["score_variance"] + apparent
    share = np.linalg.eigvals(np.linalg.solve(identity + sums[0, :, :-1], sums[1, :, :-1])).real.max()
    net = sums[0] - sums[1] * (_MOST_NOISE / max(share, _MOST_NOISE))
    inverse = np.linalg.inv(identity + net[:, :-1])
    mean = (prior.clip(prior.mean + prior.std * (inverse @ (score + net[:, -1]))) - prior.mean) / prior.std

    centre, speed = belief["centre"], max(_SPEED, _REACH / updates)
    belief = belief | {
        "centre": centre + np.minimum(np.maximum(mean - centre, -speed), speed),
        "sums": sums,
        "score": score,
        "score_variance": variance,
        "updates": np.array([done + 1, updates]),
    }
    return belief | _members(belief, prior, mean, inverse @ (identity + variance) @ inverse)
