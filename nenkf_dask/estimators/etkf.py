"""The outer filter of Scheffler, Ruiz and Pulido (arXiv 1807.10858): an ETKF for θ, with inner filters as members.

Let the rows of Θ be the anomalies of θ, and let C and g be as in :mod:`nenkf_dask.estimators.information`. Then

    A = (N_J - 1) I + C            θ ← mean + (A⁻¹ g + sqrt(N_J - 1) A^(-1/2)) Θ

The inner filters' states are left as they are.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.information import information
from nenkf_dask.estimators.interface import Belief, Estimator, Predictions
from nenkf_dask.estimators.prior import Prior


def start(prior: Prior, rng: np.random.Generator, filters: int, updates: int) -> Belief:
    """Each inner filter runs at a draw from the prior."""
    theta = prior.draw(rng, filters)
    return Belief(theta=theta, probes=theta.copy())


def update(belief: Belief, predictions: Predictions, used: Array, prior: Prior) -> Belief:
    """Move the members that are ``used`` (repeats, filters). The others have zeros in C and g, and stay."""
    C, g = information(predictions, used, with_covariances=False)
    theta = np.where(used[..., None], prior.clip(moved(belief.theta, C, g, used)), belief.theta)
    return Belief(theta=theta, probes=theta)


def moved(theta: Array, C: Array, g: Array, used: Array) -> Array:
    """Return the new ensembles (problems, filters, parameters). Each problem has its own C and g."""
    taking_part = used[..., None]
    N = taking_part.sum(axis=1, keepdims=True)
    mean = (theta * taking_part).sum(axis=1, keepdims=True) / N
    anomalies = theta - mean

    root = inverse_root((N - 1) * np.eye(used.shape[1]) + C)  # A^(-1/2)
    weights = g[:, None] @ root @ root
    transform = np.sqrt(N - 1) * root
    return mean + (weights + transform) @ anomalies


def walk(belief: Belief, alive: Array, prior: Prior, drift: float, one_by_one: bool = False) -> Belief:
    """Widen the ensembles of the filters that are ``alive`` (repeats, filters) by one step of θ's random walk.

    The elements of a localized map are widened ``one_by_one``, as they are updated.
    """
    theta = belief.theta.copy()
    for repeat, members in enumerate(alive):
        standard = prior.to_standard(theta[repeat, members])
        wider = widened(standard.T[..., None], drift)[..., 0].T if one_by_one else widened(standard, drift)
        theta[repeat, members] = prior.from_standard(wider)
    return Belief(theta=theta, probes=theta)


def widened(theta: Array, step: float) -> Array:
    """Add ``step² I`` to the covariance of ensembles (..., members, parameters), within the directions that they span.

    Nothing is drawn, so the mean stays, and each member stays as near as it can to the θ that its filter is used to.
    """
    N = theta.shape[-2]
    # These columns are orthonormal and sum to 0, so even an ensemble that has collapsed is widened around its mean.
    basis = np.linalg.qr(np.eye(N, N - 1) - 1 / N).Q
    U, singular_values, V = np.linalg.svd(basis.T @ theta, full_matrices=False)
    grown = np.sqrt(singular_values**2 + (N - 1) * step**2)
    return theta.mean(axis=-2, keepdims=True) + basis @ (U * grown[..., None, :]) @ V


def inverse_root(matrices: Array) -> Array:
    """Return the symmetric inverse square roots of (problems, n, n)."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return (eigenvectors / np.sqrt(eigenvalues)[:, None, :]) @ eigenvectors.mT


ETKF = Estimator(name="etkf", start=start, update=update, walk=walk)
