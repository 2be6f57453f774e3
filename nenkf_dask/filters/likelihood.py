"""The likelihood update (first form)."""

import numpy as np

from nenkf_dask.filters.prior import Belief, Prior
from nenkf_dask.kernels.arrays import Array

FLOOR = 0.5


def start(prior: Prior, generator: np.random.Generator, filters: int) -> Belief:
    draws = generator.standard_normal((filters, len(prior.mean)))
    design = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(filters - 1)
    return _spread({"mean": prior.mean, "precision": np.diag(prior.std**-2.0), "design": design}, prior)


def _spread(belief: Belief, prior: Prior) -> Belief:
    covariance = np.linalg.inv(belief["precision"])
    theta = belief["mean"] + belief["design"] @ np.linalg.cholesky(covariance).T
    probes = belief["mean"] + belief["design"] * np.maximum(np.sqrt(covariance.diagonal()), FLOOR * prior.std)
    return belief | {"theta": prior.clip(theta), "probes": prior.clip(probes)}


def update(belief: Belief, prior: Prior, alive: Array, gram: Array, projection: Array) -> Belief:
    probes = belief["probes"][alive]
    centre = probes.mean(axis=0)
    slopes = np.linalg.pinv(probes - centre)
    fisher = slopes @ gram @ slopes.T
    precision = belief["precision"] + fisher
    step = np.linalg.solve(precision, slopes @ projection + fisher @ (centre - belief["mean"]))
    return _spread(belief | {"mean": prior.clip(belief["mean"] + step), "precision": precision}, prior)
