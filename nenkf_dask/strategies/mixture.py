"""Mixtures of Student t distributions, and their fit to weighted points.

    q(z) = Σ_k a_k t(z; m_k, R_k R_kᵀ)

The fit is by expectation-maximization (EM; Dempster, Laird and Rubin 1977), for points z_i with weights w_i:

    E step    r_ki = a_k N(z_i; m_k, R_k R_kᵀ) / Σ_k (the same)        the responsibility of component k for point i
    M step    a_k = Σ_i w_i r_ki,    and m_k and R_k R_kᵀ are the mean and covariance under the weights w_i r_ki / a_k

It begins with one component, and splits one at a time for as long as a penalized likelihood improves. The components
are fitted as normal distributions and drawn as Student's, so the mixture is a little wider than the points.
"""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.strategies import importance

DEGREES_OF_FREEDOM = 8  # The tails are heavier than the prior's, so no weight can grow without bound.

_MOST_COMPONENTS = 12
_FAILED_SPLITS = 4  # So many in a row end the search for more components.
_EM_STEPS = 8
_POINTS_PER_PARAMETER = 300  # The points are resampled to about so many, so that the time does not grow with them.
_PENALTY_PER_PARAMETER = 0.05
_LEAST_VARIANCE = 1e-24  # It keeps a covariance positive definite where the points coincide.


@dataclass(frozen=True)
class Mixture(ArrayRecord):
    shares: Array  # (components,): a, which need not add up to 1
    centres: Array  # (components, parameters): m
    roots: Array  # (components, parameters, parameters): R, which is lower triangular

    @property
    def covariances(self) -> Array:
        return self.roots @ self.roots.mT

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw points (points, parameters). The shares are whole numbers, and each component gives so many."""
        points = []
        for count, centre, root in zip(self.shares, self.centres, self.roots, strict=True):
            normal = rng.standard_normal((count, len(centre)))
            shrinking = np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)) / DEGREES_OF_FREEDOM)
            points.append(centre + (normal / shrinking) @ root.T)
        return np.concatenate(points)

    def log_density(self, z: Array) -> Array:
        """Return log q (points,). The components are added one by one, since there may be hundreds."""
        nu = DEGREES_OF_FREEDOM
        d = z.shape[1]
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        total = np.full(len(z), -np.inf)
        for k, log_height in enumerate(self._log_heights()):
            (squared_distances,) = self[k : k + 1]._squared_distances(z)
            total = np.logaddexp(total, log_height - (nu + d) / 2 * np.log1p(squared_distances / nu))
        return constant + total

    def responsibilities(self, z: Array) -> tuple[Array, Array]:
        """This is the E step. Return r (components, points), and the normal mixture's log-density plus a constant."""
        terms = self._log_heights()[:, None] - self._squared_distances(z) / 2
        largest = terms.max(axis=0)
        densities = np.exp(terms - largest)
        total = densities.sum(axis=0)
        return densities / total, largest + np.log(total)

    def _log_heights(self) -> Array:
        """Return log (a / det R) for each component."""
        return np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)

    def _squared_distances(self, z: Array) -> Array:
        """Return the squared Mahalanobis distances (components, points)."""
        whitened = np.linalg.inv(self.roots) @ _anomalies(z, self.centres)
        return np.sum(whitened**2, axis=1)


@dataclass(frozen=True)
class _MixtureFit:
    mixture: Mixture
    responsibilities: Array  # (components, points)
    score: float  # the log-likelihood less the penalty, per point


def fit_mixture(z: Array, weights: Array, rng: np.random.Generator, least_gain: float = 0.0) -> Mixture | None:
    """Fit a mixture to points (points, parameters), or return None if too few of them have any weight.

    A further component has to raise the points' mean log-density by ``least_gain``, beyond its penalty.
    """
    chosen = importance.resample(weights, rng, _POINTS_PER_PARAMETER * (z.shape[1] + 2))
    kept, copies = np.unique(chosen, return_counts=True)
    z = z[kept]
    weights = copies / copies.sum()
    best = _expectation_maximization(z, weights, np.ones((1, len(z))), steps=1)
    if best is None:
        return None
    failures = 0
    while failures < _FAILED_SPLITS and len(best.mixture.shares) < _MOST_COMPONENTS:
        trial = _expectation_maximization(z, weights, _split(best, z, rng, is_first_try=failures == 0), _EM_STEPS)
        if trial and trial.score > best.score + least_gain and len(trial.mixture.shares) > len(best.mixture.shares):
            best = trial
            failures = 0
        else:
            failures += 1
    return best.mixture


def _split(fit: _MixtureFit, z: Array, rng: np.random.Generator, *, is_first_try: bool) -> Array:
    """Return responsibilities with one component cut in two: the largest across its longest axis, or any at random."""
    mixture = fit.mixture
    if is_first_try:
        k = int(np.argmax(np.log(mixture.shares) + np.linalg.slogdet(mixture.roots).logabsdet))
        axis = np.linalg.svd(mixture.roots[k]).U[:, 0]
    else:
        k = rng.choice(len(mixture.shares), p=mixture.shares / mixture.shares.sum())
        axis = rng.permutation(np.eye(z.shape[1]))[0]
    is_beyond = (z - mixture.centres[k]) @ axis > 0
    r = fit.responsibilities
    return np.vstack([np.delete(r, k, axis=0), r[k] * is_beyond, r[k] * ~is_beyond])


def _expectation_maximization(z: Array, weights: Array, r: Array, steps: int) -> _MixtureFit | None:
    """Begin with the responsibilities r (components, points). A component with too few points is dropped."""
    d = z.shape[1]
    sample_size = importance.effective_sample_size(weights)
    for _ in range(steps):
        r = r[sample_size * (r @ weights) >= d + 3]
        if len(r) == 0:
            return None
        mixture = _maximization(z, r * weights)
        r, log_density = mixture.responsibilities(z)
    score = weights @ log_density - _penalty(sample_size * mixture.shares, d) / sample_size
    return _MixtureFit(mixture, r, score)


def _penalty(points: Array, d: int) -> float:
    """Return Akaike's penalty, corrected for small samples, of components with so many points (components,).

    It is raised with the d parameters. Among many, a component that fits chance is narrow and stalls the sampler.
    """
    fitted_numbers = 1 + d + d * (d + 1) / 2
    return float((1 + _PENALTY_PER_PARAMETER * d) * fitted_numbers * np.sum(points / (points - d - 2)))


def _maximization(z: Array, weights: Array) -> Mixture:
    """This is the M step, for the weights w r (components, points)."""
    shares = weights.sum(axis=1)
    weights = weights / shares[:, None]
    centres = weights @ z
    anomalies = _anomalies(z, centres)
    covariances = (weights[:, None] * anomalies) @ anomalies.mT
    # A covariance from few points is too narrow in some direction, so its diagonal counts as one more point.
    one_point = np.sum(weights**2, axis=1)[:, None, None]
    covariances += np.eye(z.shape[1]) * (one_point * covariances + _LEAST_VARIANCE)
    return Mixture(shares, centres, np.linalg.cholesky(covariances * (1 + 2 * one_point)))


def _anomalies(z: Array, centres: Array) -> Array:
    """Return z - m as (components, parameters, points)."""
    return np.ascontiguousarray(z.T) - centres[:, :, None]
