"""The separate peaks of a posterior, and whether its mean lies off them.

A mixture that fits the draws has several components also for one skewed or curved peak, but those overlap. The
*separation* of two components is the number of standard deviations at which their ellipsoids touch:

    c² = max over 0 < s < 1 of  s (1 - s) Δᵀ [s C₁ + (1 - s) C₂]⁻¹ Δ,       Δ = m₁ - m₂     (Perram and Wertheim 1985)

A *peak* is a group of components that a chain of small separations joins. Peaks that overlap count as one.
"""

import itertools

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.strategies import importance
from nenkf_dask.strategies.mixture import Mixture

_SEPARATE = 3.0  # Two pieces of an even ridge have a separation of √3.
_SHARES = np.linspace(0.01, 0.99, 50)[:, None, None]  # the values of s that are tried
# A group with less mass, or fewer effective draws of its own, may be a chance clump in a tail.
_LEAST_MASS = 0.01
_FEWEST_DRAWS = 15
_ATYPICAL = 2.0  # A point whose log-density is so far under that of a typical draw lies off the posterior.


def peaks_of(mixture: Mixture, z: Array, weights: Array) -> Array:
    """Number the peak of each weighted draw z (draws, parameters), from 0 for the peak with the most mass."""
    groups = _groups(mixture)
    responsibilities, _ = mixture.responsibilities(z)
    group_of_draw = groups[responsibilities.argmax(axis=0)]
    masses = np.bincount(group_of_draw, weights, minlength=len(groups))
    peaks = [group for group in np.argsort(-masses) if _is_peak(weights[group_of_draw == group])]
    if len(peaks) < 2:
        return np.zeros(len(z), int)
    return np.argmax([responsibilities[groups == peak].sum(axis=0) for peak in peaks], axis=0)


def _is_peak(weights: Array) -> bool:
    mass = weights.sum()
    return mass >= _LEAST_MASS and importance.effective_sample_size(weights / mass) >= _FEWEST_DRAWS


def _groups(mixture: Mixture) -> Array:
    """Give the components (components,) that a chain of overlaps joins the same number."""
    groups = np.arange(len(mixture.shares))
    for first, second in itertools.combinations(range(len(groups)), 2):
        if separation(mixture[[first, second]]) < _SEPARATE:
            groups[groups == groups[second]] = groups[first]
    return groups


def separation(pair: Mixture) -> float:
    """Return c for a mixture of two components."""
    difference = pair.centres[0] - pair.centres[1]
    blends = _SHARES * pair.covariances[0] + (1 - _SHARES) * pair.covariances[1]
    squared_distances = np.linalg.solve(blends, difference) @ difference
    return float(np.sqrt(np.max(np.ravel(_SHARES * (1 - _SHARES)) * squared_distances)))


def lies_off(point: Array, mixture: Mixture, z: Array, weights: Array) -> bool:
    """Tell whether the mixture is far thinner at a point (parameters,) than at the weighted draws z."""
    _, log_densities = mixture.responsibilities(np.vstack([point, z]))
    return bool(log_densities[0] < weights @ log_densities[1:] - _ATYPICAL)
