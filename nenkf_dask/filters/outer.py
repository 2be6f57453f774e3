"""The paper's outer update: an ETKF for θ alone, with the inner filters as its members.

With ``A = (N_J - 1) I + C``, the mean moves by the weights ``A⁻¹ g`` and the anomalies are transformed by
``sqrt(N_J - 1) A^(-1/2)``.
"""

import numpy as np

from nenkf_dask.filters.prior import Belief, Prior
from nenkf_dask.kernels.arrays import Array, padded
from nenkf_dask.kernels.jit import kernel
from nenkf_dask.kernels.linalg import add_to_diagonal, inverse_root


def update(belief: Belief, prior: Prior, alive: Array, gram: Array, projection: Array) -> Belief:
    """One update, from C (``gram``) and g (``projection``) of the inner filters ``alive``."""
    members = belief["theta"][alive]
    count = len(members)
    work = np.zeros((5, count, padded(count)))
    work[4, :, :count] = gram / (count - 1)
    moved = np.zeros_like(members)
    _transform(moved, members, projection / (count - 1), work)
    theta = belief["theta"].copy()
    theta[alive] = prior.clip(moved)
    return {"theta": theta, "probes": theta}


@kernel
def _transform(out: Array, theta: Array, projection: Array, work: Array) -> None:
    count, parameters = theta.shape
    add_to_diagonal(work[4], 1.0, count)
    transform = work[inverse_root(work[4], count, work)]
    for p in range(parameters):
        mean = 0.0
        for j in range(count):
            mean += theta[j, p]
        mean /= count
        shift = 0.0  # anomaliesᵀ T² g / (N_J - 1), since T is symmetric
        for j in range(count):
            weight = 0.0
            for i in range(count):
                out[j, p] += transform[j, i] * (theta[i, p] - mean)
                weight += transform[j, i] * projection[i]
            shift += out[j, p] * weight
        for j in range(count):
            out[j, p] += mean + shift
