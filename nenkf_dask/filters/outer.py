"""The paper's outer update: an ETKF for θ alone, with the inner filters as its members.

With ``A = (N_J - 1) I + C``, the mean moves by the weights ``A⁻¹ g`` and the anomalies are transformed by
``sqrt(N_J - 1) A^(-1/2)``.
"""

from nenkf_dask.kernels.arrays import Array
from nenkf_dask.kernels.jit import part
from nenkf_dask.kernels.linalg import add_to_diagonal, inverse_root


@part
def update(theta: Array, probes: Array, prior: Array, used: Array, count: int, gram: Array, work: Array) -> None:
    """Move the ``count`` members that are ``used``, given C and g in ``gram``. ``work`` holds five matrices."""
    (filters, parameters), lower, upper = theta.shape, prior[2], prior[3]
    for j in range(filters):
        for i in range(work.shape[2]):
            work[4, j, i] = gram[j, i] / (count - 1) if i < filters else 0.0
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
