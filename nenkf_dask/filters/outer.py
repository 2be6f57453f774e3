"""The paper's outer update: an ETKF for θ alone, with the inner filters as its members.

With ``A = (N_J - 1) I + C``, the mean moves by the weights ``A⁻¹ g`` and the anomalies are transformed by
``sqrt(N_J - 1) A^(-1/2)``.
"""

import numpy as np

from nenkf_dask.filters.belief import Belief
from nenkf_dask.filters.prior import Prior
from nenkf_dask.kernels.arrays import Array, padded
from nenkf_dask.kernels.jit import kernel
from nenkf_dask.kernels.linalg import add_to_diagonal, inverse_root


def update(belief: Belief, prior: Prior, used: Array, gram: Array) -> None:
    """Update a belief in place, from the ``information`` of the filters that are ``used``."""
    work = np.zeros((5, len(used), padded(len(used))))
    _transform(belief["theta"], belief["probes"], prior.table(), used, gram, work)


@kernel
def _transform(theta: Array, probes: Array, prior: Array, used: Array, gram: Array, work: Array) -> None:
    (filters, parameters), lower, upper, count = theta.shape, prior[2], prior[3], 0
    for j in range(filters):
        count += used[j]
    for j in range(filters):
        for i in range(filters):
            work[4, j, i] = gram[j, i] / (count - 1)
    add_to_diagonal(work[4], 1.0, filters)
    transform = work[inverse_root(work[4], filters, work)]  # it mixes no unused filter in, since their rows of C are 0
    for p in range(parameters):
        mean = 0.0
        for j in range(filters):
            mean += theta[j, p] * used[j]
        mean /= count
        shift = 0.0  # anomaliesᵀ T² g / (N_J - 1), since T is symmetric
        for j in range(filters):
            anomaly = weight = 0.0
            for i in range(filters):
                anomaly += transform[j, i] * (theta[i, p] - mean)
                weight += transform[j, i] * (gram[i, filters] / (count - 1))
            probes[j, p], shift = anomaly, shift + anomaly * weight
        for j in range(filters):
            if used[j]:
                theta[j, p] = min(max(probes[j, p] + (mean + shift), lower[p]), upper[p])
            probes[j, p] = theta[j, p]
