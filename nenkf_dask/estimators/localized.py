"""The localized outer update, which estimates a map of parameters with far fewer filters than the map has values.

N_J filters span only N_J - 1 directions of θ. But an element of θ that belongs to one place changes only the forecasts
near it. So each element n gets an ETKF update of its own, in which observation o counts with the taper w of their
distance:

    C(n) = Σ_o w(n, o) C_o            g(n) = Σ_o w(n, o) g_o

C_o and g_o are that observation's terms of :mod:`nenkf_dask.estimators.information`, with a diagonal R*. The cost is
linear in the elements and in the observations. A parameter that belongs to no place has w = 1 for every observation.
"""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators import etkf
from nenkf_dask.estimators.information import information_by_observation
from nenkf_dask.estimators.interface import Belief, Predictions
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.space.neighbours import Geometry


@dataclass(frozen=True)
class LocalizedUpdate:
    """It serves as an estimator's ``update``, in one experiment."""

    is_local: Array  # (parameters,): which of them belong to a place
    geometry: Geometry  # whose places are those of these parameters
    half_width: float
    with_covariances: bool

    def __call__(self, belief: Belief, predictions: Predictions, used: Array, prior: Prior) -> Belief:
        """Move the members that are ``used`` (repeats, filters)."""
        C, g = information_by_observation(predictions, used, with_covariances=self.with_covariances)
        theta = np.empty_like(belief.theta)
        for repeat, members in enumerate(belief.theta):
            elements = members.T[..., None]  # Each is a problem of its own, with one parameter.
            moved = etkf.moved(elements, self._tapered(C[repeat]), self._tapered(g[repeat]), used[repeat, None])
            theta[repeat] = moved[..., 0].T
        theta = np.where(used[..., None], prior.clip(theta), belief.theta)
        return Belief(theta=theta, probes=theta)

    def _tapered(self, terms: Array) -> Array:
        """Sum (observations, ...) with each parameter's weights, which gives (parameters, ...)."""
        taper = self.geometry.taper(self.half_width, np.ones(len(terms), bool))
        rows = terms.reshape(len(terms), -1)
        sums = np.empty((len(self.is_local), rows.shape[1]))
        sums[self.is_local] = taper @ rows
        sums[~self.is_local] = rows.sum(axis=0)
        return sums.reshape(-1, *terms.shape[1:])
