"""The barrier's arithmetic against the stacked textbook formula."""

import numba
import numpy as np
import oracle
import pytest

from nenkf_dask.experiment.tables import selected, stacked
from nenkf_dask.filters import likelihood, outer
from nenkf_dask.filters.belief import first_posterior
from nenkf_dask.filters.information import Information, gather
from nenkf_dask.filters.prior import Prior
from nenkf_dask.filters.screening import screen
from nenkf_dask.kernels.arrays import padded


def callable_from_python(part):
    return numba.njit(part.py_func, error_model="numpy")


gather, screen, etkf_update, likelihood_update = map(
    callable_from_python, (gather, screen, outer.update, likelihood.update)
)


def information(innovations, covariances, used, with_covariances):
    memory = Information.allocate(len(used), *covariances.shape[2:], with_covariances)
    for array in memory:
        array[...] = np.nan
    assert gather(innovations, covariances, used, used.sum(), memory)
    return memory.gram[0]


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
    return means, covariances, observations, covariances.diagonal(0, 2, 3)[..., None].copy() if diagonal else packed


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_update_is_the_stacked_etkf(seed, diagonal):
    means, covariances, observations, packed = window(seed, diagonal)
    theta = np.random.default_rng(seed).normal(size=(len(means), 3))
    used, belief, expected = np.ones(len(theta), bool), {"theta": theta.copy(), "probes": theta.copy()}, theta.copy()
    used[2::3] = seed % 3
    means[~used], packed[~used] = np.inf, np.nan
    gram, work = information(observations - means, packed, used, False), np.ones((5, len(used), padded(len(used))))
    etkf_update(belief["theta"], belief["probes"], flat_prior(3).table(), used, used.sum(), gram, work)
    expected[used] = oracle.stacked_outer_update(theta[used], means[used], covariances[used], observations)
    np.testing.assert_allclose(belief["theta"], expected, atol=1e-11)
    np.testing.assert_array_equal(belief["probes"], belief["theta"])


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
    found = information(observations - means, packed, np.ones(len(means), bool), with_covariances=True)
    np.testing.assert_allclose(found[:-1, : len(means)], gram, atol=1e-11)
    np.testing.assert_allclose(found[:-1, len(means)], projection, atol=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_the_likelihood_update_is_that_of_dense_algebra(seed):
    """With bounds that bind, filters that sit out, and from little noise to more than may be taken out."""
    generator = np.random.default_rng(seed)
    count, noise = generator.integers(1, 11), 10.0 ** (seed % 4 - 3)
    filters, std = count + generator.integers(4, 12), generator.uniform(0.5, 2, count)
    prior = Prior.from_moments(np.ones(count), std, 1 - 2 * std, 1 + 0.5 * std, np.zeros(count, bool))
    beliefs = stacked([first_posterior(prior, generator, filters, updates=30, probe=0.2)])
    belief, posterior = selected(beliefs, 0), likelihood.Posterior.of(beliefs)
    for _ in range(10):
        used = np.arange(filters) != generator.integers(2 * filters)
        rows = belief["probes"] @ generator.normal(size=(count, 20)) + noise * generator.normal(size=(filters, 20))
        rows = np.vstack([(rows - rows[used].mean(axis=0)) * used[:, None], generator.normal(size=20)])
        gram = rows @ rows.T
        expected = oracle.likelihood_update(belief, prior, used, gram[:-1, :-1][used][:, used], gram[-1, :-1][used])
        gram = np.pad(gram, [(0, 0), (0, padded(len(gram)) - len(gram))])
        likelihood_update(belief["theta"], belief["probes"], prior.table(), used, used.sum(), gram, posterior, 0)
        for name, values in expected.items():
            np.testing.assert_allclose(belief[name], values, rtol=1e-8, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("seed", range(12))
def test_strays_are_those_far_from_the_median(seed):
    means, covariances, observations, packed = window(seed, diagonal=seed % 3 == 0)
    generator, alive, strikes = np.random.default_rng(seed), np.arange(len(means)) != 2, np.arange(len(means)) % 2 * 19
    innovations = observations - means * np.where(generator.random((len(means), 1, 1)) < 0.3, 10, 1)
    distances = np.nansum((innovations - np.median(innovations[alive], axis=0)) ** 2, axis=(1, 2))
    limit = 30 * np.median(distances[alive]) + 0.1 * np.einsum("jkii->j", covariances)[alive].min()
    expected, used = alive & (distances <= limit), alive.copy()
    left = alive & (expected | (strikes < 19))
    assert screen(innovations, packed, 0.1, alive, strikes, used, np.zeros((3, len(means)))) == expected.sum()
    assert (used.tolist(), alive.tolist(), strikes[used].any()) == (expected.tolist(), left.tolist(), False)


def test_priors_have_their_moments_and_keep_their_bounds():
    mean, std = np.array([1.5, 2.0, 0.0]), np.array([0.5, 1.0, 1.0])
    prior = Prior.from_moments(mean, std, np.array([-np.inf, 0, 0]), np.full(3, np.inf), np.array([False, True, False]))
    draws = prior.natural(prior.draw(np.random.default_rng(0), 40_000))
    half_normal = np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi)
    np.testing.assert_allclose(draws.mean(axis=0), [1.5, 2.0, half_normal[0]], atol=0.02)
    np.testing.assert_allclose(draws.std(axis=0), [0.5, 1.0, half_normal[1]], atol=0.02)
    assert draws[:, 1:].min() > 0
