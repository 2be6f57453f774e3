"""The next proposal of the sampler: a mixture that fits the draws so far, and components that look beyond them.

A fit can only repeat what the draws have seen, so a proposal has three kinds of components.

- The *fitted* ones get the square roots of their shares, so that a small peak is not lost.
- A *scout* is centred on each of the heaviest draws, which lie where the proposals were too thin, as at the end of a
  ridge (Raftery and Bao 2010).
- For each parameter, a *sweep* takes that parameter from the prior, and the others from the largest fitted component.
  It finds a peak that differs from a known one in a single parameter, such as a sign or a phase.
"""

from dataclasses import replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.strategies.mixture import Mixture

_SCOUTS = 3
# These are the shares of all the scouts and of all the sweeps, where those of the fitted components add up to 1.
_SCOUTS_SHARE = 0.2
_SWEEPS_SHARE = 0.15
_SWEEP_VARIANCE = 1.5  # It is a little over the prior's, since a peak may lie in the prior's tail.


def next_proposal(fitted: Mixture, z: Array, weights: Array, draws: int, *, with_sweeps: bool) -> Mixture:
    """Share out so many draws among the components. ``fitted`` fits the weighted points z (points, parameters)."""
    shares = np.sqrt(fitted.shares)
    parts = [replace(fitted, shares=shares / shares.sum()), _scouts(fitted, z, weights)]
    if with_sweeps:
        parts.append(_sweeps(fitted))
    mixture = Mixture.concatenate(parts)
    ends = np.round(draws * np.cumsum(mixture.shares) / mixture.shares.sum()).astype(int)
    counts = np.diff(ends, prepend=0)
    return replace(mixture, shares=counts)[counts > 0]


def _scouts(fitted: Mixture, z: Array, weights: Array) -> Mixture:
    """Each has the shape of the fitted component that is most responsible for its draw."""
    heaviest = z[np.argsort(weights, kind="stable")[-_SCOUTS:]]
    responsibilities, _ = fitted.responsibilities(heaviest)
    shares = np.full(len(heaviest), _SCOUTS_SHARE / _SCOUTS)
    return Mixture(shares, heaviest, fitted.roots[responsibilities.argmax(axis=0)])


def _sweeps(fitted: Mixture) -> Mixture:
    largest = fitted.shares.argmax()
    parameters = fitted.centres.shape[1]
    centres = np.tile(fitted.centres[largest], (parameters, 1))
    covariances = np.tile(fitted.covariances[largest], (parameters, 1, 1))
    for j in range(parameters):
        centres[j, j] = 0.0
        covariances[j, j, :] = 0.0
        covariances[j, :, j] = 0.0
        covariances[j, j, j] = _SWEEP_VARIANCE
    return Mixture(np.full(parameters, _SWEEPS_SHARE / parameters), centres, np.linalg.cholesky(covariances))
