"""The serial ensemble adjustment Kalman filter (Anderson 2001, 2003), which takes the observations one at a time.

Let h be the members' predictions of one observation y, with the mean h̄ and the variance v. Its error has variance 1.

1. Shift and shrink h to the Kalman filter's posterior:  ``Δh = v (y - h̄) / (1 + v) + (1 / sqrt(1 + v) - 1) (h - h̄)``.
2. Carry that over to every variable x by regression:    ``Δx = taper · cov(x, h) / v · Δh``.

The predictions of the later observations are updated as variables too. With localization, the taper falls with the
distance between the observation and x. Otherwise it is 1.
"""

import math

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import Filter, mean_and_anomalies
from nenkf_dask.filters.localization import Localization


def analyse(ensemble: Array, predicted: Array, observed: Array, localization: Localization | None) -> Array:
    """Return the new ensemble (members, size), from ``predicted`` (members, observations) and ``observed``."""
    N, size = ensemble.shape
    mean, anomalies = mean_and_anomalies(np.hstack([ensemble, predicted]))
    tapers = localization.tapers_of_observations() if localization else np.ones(len(observed))
    for i, (y, taper) in enumerate(zip(observed, tapers, strict=True)):
        h_anomalies = anomalies[:, size + i]
        products = h_anomalies @ anomalies  # N - 1 times the covariances with h
        variance = products[size + i] / (N - 1)
        if variance == 0:  # The members agree, so the observation cannot tell them apart.
            continue
        shift = variance * (y - mean[size + i]) / (1 + variance)
        shrinkage = 1 / math.sqrt(1 + variance) - 1
        regression = taper * products / products[size + i]
        mean += shift * regression
        anomalies += (shrinkage * h_anomalies)[:, None] * regression
    return mean[:size] + anomalies[:, :size]


EAKF = Filter(name="eakf", analyse=analyse, plain=True)
