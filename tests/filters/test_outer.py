"""The barrier's arithmetic against the stacked textbook formula."""

import numpy as np
import oracle
import pytest

from nenkf_dask.filters import outer
from nenkf_dask.filters.information import information
from nenkf_dask.filters.prior import Prior
from nenkf_dask.kernels.arrays import padded


def flat_prior(count):
    return Prior.from_moments(
        np.zeros(count), np.ones(count), *np.outer([-np.inf, np.inf], np.ones(count)), np.zeros(count, bool)
    )


def window(seed, diagonal):
    """Random predictions with gaps: as the textbook has them, and as the barrier gets them."""
    generator = np.random.default_rng(seed)
    filters, cycles, count = generator.integers(2, 20), generator.integers(1, 6), generator.integers(1, 12)
    means, observations = generator.normal(size=(filters, cycles, count)), generator.normal(size=(cycles, count))
    observations[generator.random(observations.shape) < 0.2 * (seed % 2)] = np.nan
    half = generator.normal(size=(filters, cycles, count, count))
    covariances = half @ half.mT * (np.eye(count) if diagonal else 1) + np.eye(count)
    packed = np.pad(covariances, [(0, 0)] * 3 + [(0, padded(count) - count)])
    return means, covariances, observations, covariances.diagonal(0, 2, 3)[..., None] if diagonal else packed


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_update_is_the_stacked_etkf(seed, diagonal):
    means, covariances, observations, packed = window(seed, diagonal)
    theta = np.random.default_rng(seed).normal(size=(len(means), 3))
    gathered = information(observations - means, packed, with_covariances=False)
    found = outer.update({"theta": theta}, flat_prior(3), np.ones(len(theta), bool), *gathered)["theta"]
    np.testing.assert_allclose(found, oracle.stacked_outer_update(theta, means, covariances, observations), atol=1e-11)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_covariance_terms_are_those_of_fisher_scoring(seed, diagonal):
    means, covariances, observations, packed = window(seed, diagonal)
    gram, projection = 0.0, 0.0
    for k, y in enumerate(observations):
        seen = ~np.isnan(y)
        own = covariances[:, k][:, seen][:, :, seen]
        root = oracle.power(own.mean(axis=0), -0.5)
        centre = means[:, k, seen].mean(axis=0)
        anomalies, d, spreads = (
            (means[:, k, seen] - centre) @ root,
            root @ (y[seen] - centre),
            root @ (own - own.mean(axis=0)) @ root,
        )
        gram += anomalies @ anomalies.T + 0.5 * np.einsum("iab,jba->ij", spreads, spreads)
        projection += anomalies @ d + 0.5 * np.einsum("jab,ba->j", spreads, np.outer(d, d) - np.eye(len(d)))
    found = information(observations - means, packed, with_covariances=True)
    np.testing.assert_allclose(found[0], gram, atol=1e-11)
    np.testing.assert_allclose(found[1], projection, atol=1e-11)


def test_priors_have_their_moments_and_keep_their_bounds():
    mean, std = np.array([1.5, 2.0, 0.0]), np.array([0.5, 1.0, 1.0])
    prior = Prior.from_moments(mean, std, np.array([-np.inf, 0, 0]), np.full(3, np.inf), np.array([False, True, False]))
    draws = prior.natural(prior.draw(np.random.default_rng(0), 40_000))
    half_normal = np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi)
    np.testing.assert_allclose(draws.mean(axis=0), [1.5, 2.0, half_normal[0]], atol=0.02)
    np.testing.assert_allclose(draws.std(axis=0), [0.5, 1.0, half_normal[1]], atol=0.02)
    assert draws[:, 1:].min() > 0
