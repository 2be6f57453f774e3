"""What the scores see of a particle filter, whose observations may have any distribution.

Its particles are resampled at every analysis, so they count equally, as a Kalman filter's members do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.observations.measuring import Circumstances, Measuring
from nenkf_dask.scores.interface import Cycles


@dataclass(frozen=True, kw_only=True)
class ParticleCycles(Cycles):
    measuring: Measuring
    at: Callable[[int], Circumstances]  # of a cycle's number

    @cached_property
    def normalized_innovations(self) -> Array:
        rows = zip(self.numbers, self.observations, self.predicted, strict=True)
        return np.array([self.measuring.residuals(y, h, self.at(k), self.generator(k)) for k, y, h in rows])

    @cached_property
    def verified(self) -> tuple[Array, Array]:
        if self.truth is not None:
            return self.analysis, self.truth
        predicted = np.where(np.isnan(self.observations)[:, None], 1.0, self.predicted)  # Those may be anything.
        rows = zip(self.numbers, predicted, strict=True)
        ensemble = np.array([self.measuring.draw(h, self.at(k), self.generator(k)) for k, h in rows])
        return ensemble, self.measuring.as_reported(self.observations)

    @cached_property
    def ranks(self) -> Array:
        """A count, or a value at the detection limit, takes a random place among the members that equal it."""
        ensemble, target = self.verified
        below = np.sum(ensemble < target[:, None, :], axis=1)
        ties = np.sum(ensemble == target[:, None, :], axis=1)
        places = [self.generator(k).spawn(1)[0].integers(own + 1) for k, own in zip(self.numbers, ties, strict=True)]
        return below + np.array(places)
