"""All that an outer filter remembers, as named arrays, and how it starts."""

import numpy as np

from nenkf_dask.filters.prior import Prior
from nenkf_dask.kernels.arrays import Array

Belief = dict[str, Array]

PATIENCE = 20  # updates in a row that an inner filter may sit out before it is dropped


def _belief(theta: Array, probes: Array) -> Belief:
    return {
        "theta": theta,  # the (N_J, parameters) ensemble, in the outer filter's coordinates
        "probes": probes,  # where the inner filters run, in the same coordinates
        "alive": np.ones(len(theta), bool),  # the inner filters that are still running
        "strikes": np.zeros(len(theta), int),  # the updates in a row that each has sat out
    }


def first_ensemble(prior: Prior, generator: np.random.Generator, filters: int) -> Belief:
    """For the ETKF, whose inner filters run at its members."""
    theta = prior.draw(generator, filters)
    return _belief(theta, theta.copy())


def first_posterior(prior: Prior, generator: np.random.Generator, filters: int, updates: int, probe: float) -> Belief:
    """For ``updates`` likelihood updates, with probes of spread ``probe``. What it adds is in units of the prior."""
    count = len(prior.mean)
    draws = generator.random((filters, count))
    design = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(filters - 1)
    return _belief(*(prior.clip(prior.mean + prior.std * units) for units in (design, probe * design))) | {
        "design": design,  # with mean 0 and covariance I, exactly; it makes an ensemble of the posterior
        "centre": np.zeros(count),  # of the probes
        "offsets": probe * design,
        # The apparent information and its noise. A last column holds each times where it was measured.
        "sums": np.zeros((2, count, count + 1)),
        "score": np.zeros(count),
        "score_variance": np.zeros((count, count)),
        "updates": np.array([0, updates]),  # so far, and in all
    }
