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

    inverse_root = _inverse_root((N - 1) * np.eye(used.shape[1]) + C)  # A^(-1/2)
    weights = g[:, None] @ inverse_root @ inverse_root
    transform = np.sqrt(N - 1) * inverse_root
    return mean + (weights + transform) @ anomalies


def _inverse_root(matrices: Array) -> Array:
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return (eigenvectors / np.sqrt(eigenvalues)[:, None, :]) @ eigenvectors.mT


ETKF = Estimator(name="etkf", start=start, update=update)
