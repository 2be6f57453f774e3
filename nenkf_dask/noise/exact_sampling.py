"""Exact sampling: draws whose first two moments over the ensemble are exactly those of N(0, I).

Random draws have a sample mean, a wrong sample covariance, and chance correlations with the members. That biases a
filter's log-likelihood by an amount that falls only as 1 / members, and that grows with the record. *Second-order
exact* sampling (Pham 2001, Mon. Wea. Rev. 129) removes all three. Once in each cycle, with z the draws of its steps:

1. Take ``u = Σ z / √steps``, which is standard normal too.
2. Project u off the constant, off the members' states and, if φ is not 0, off their noise.
3. Whiten it by the symmetric root of its sample covariance.
4. Add ``(new u - u) / √steps`` to each step's z.

A linear model with one step in a cycle then has the forecast mean and covariance of the Kalman filter. The new u is
continuous in the states, so that filters with different settings still have common random numbers.
"""

import numpy as np

from nenkf_dask.arrays import Array

# A direction in which the members differ by less than this, relative to their values, holds only rounding errors.
RANK_TOLERANCE = 1e-12


def fewest_members(variables: int, size: int, is_correlated: bool) -> int:
    """Count the members that leave room for ``size`` draws beside all that step 2 projects off."""
    projected_off = 1 + variables + (size if is_correlated else 0)
    return projected_off + size + 1


def made_exact(draws: Array, known: Array | None = None) -> Array:
    """Carry out steps 2 and 3 on ``draws`` (members, size). ``known`` (members, any) holds the states and the noise."""
    constant = np.ones((len(draws), 1))
    basis = _orthonormal_basis(constant if known is None else np.hstack([constant, known]))
    u = draws - basis @ (basis.T @ draws)
    eigenvalues, eigenvectors = np.linalg.eigh(u.T @ u / (len(u) - 1))
    return u @ (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T


def shift_of_each_step(total: Array, steps: int, known: Array) -> Array:
    """Return what step 4 adds to each z (members, size), given the ``total`` of a cycle's z."""
    u = total / np.sqrt(steps)
    return (made_exact(u, known) - u) / np.sqrt(steps)


@np.errstate(all="ignore")
def _orthonormal_basis(columns: Array) -> Array:
    """Span the ``columns`` (members, any), whatever their units. One that is 0 or has blown up is left out."""
    norms = np.linalg.norm(columns, axis=0)
    is_usable = np.isfinite(norms) & (norms > 0)
    vectors, singular_values, _ = np.linalg.svd(columns[:, is_usable] / norms[is_usable], full_matrices=False)
    return vectors[:, singular_values > RANK_TOLERANCE]
