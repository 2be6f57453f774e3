"""What one window's predictions say about the inner filters: the matrix C and the vector g of the outer update.

For each cycle k, ``R*`` is the filters' mean of ``S_j = H P_j Hᵀ + R_j``. With the whitened anomalies ``y_j`` of the
forecast means and the whitened mean innovation d,

    C_ij = Σ_k y_i · y_j        g_j = Σ_k y_j · d

The likelihood update adds what the covariances say. With ``D_j`` the whitened ``S_j - R*``,

    C_ij += ½ Σ_k tr(D_i D_j)        g_j += ½ Σ_k tr(D_j (d dᵀ - I))

Both are one Gram matrix, of a column per filter and a last column for the innovation. They are the same for any root
of R*, so the Cholesky factor does the whitening. R* stays in blocks, and a diagonal R* costs no matrix at all.
"""

import math

import numpy as np

from nenkf_dask.kernels.arrays import Array, kernel_ready, padded
from nenkf_dask.kernels.jit import kernel, part
from nenkf_dask.kernels.linalg import combine, factorize, multiply, whiten


def information(innovations: Array, covariances: Array, with_covariances: bool) -> tuple[Array, Array]:
    """C and g, from a :class:`~nenkf_dask.experiment.batch.Window`'s arrays. They hold NaN if R* is singular."""
    filters, _, count, width = covariances.shape
    columns = padded(filters + 1)
    gram = np.zeros((2, filters + 1, columns))
    spreads = np.zeros((count * with_covariances, (count if width > 1 else 1) * columns))
    memory = gram, np.zeros((count, width)), np.zeros((count, columns)), spreads, np.zeros((count, columns))
    _accumulate(kernel_ready(innovations), kernel_ready(covariances), *memory)
    return gram[0, :filters, :filters], gram[0, :filters, filters]


@part
def _add_gram(gram: Array, rows: Array, count: int, scale: float) -> None:
    columns = gram.shape[1]
    multiply(gram[1], rows.T, rows, columns, count, columns, scale)
    combine(gram[0], 1.0, gram[0], 1.0, gram[1], columns, columns)


@part
def _whiten(factor: Array, rows: Array) -> None:
    """By R*, as :func:`factorize` leaves it or as one column of variances."""
    if factor.shape[1] > 1:
        whiten(factor, rows, len(rows), rows.shape[1])
    else:
        for i in range(len(rows)):
            scale = 1.0 / math.sqrt(factor[i, 0])
            for j in range(rows.shape[1]):
                rows[i, j] *= scale


@kernel
def _accumulate(
    innovations: Array, covariances: Array, gram: Array, mean: Array, anomalies: Array, spreads: Array, block: Array
) -> None:
    """``spreads[i]`` holds row i of every ``S_j - R*``, with j running fastest."""
    filters, cycles, count, width = covariances.shape
    columns, others = anomalies.shape[1], count if width > 1 else 1
    for k in range(cycles):
        for i in range(count):
            average = 0.0
            for j in range(filters):
                average += innovations[j, k, i] / filters
            for j in range(filters):  # a missing observation gets a row of zeros
                anomalies[i, j] = 0.0 if math.isnan(average) else average - innovations[j, k, i]
            anomalies[i, filters] = 0.0 if math.isnan(average) else average
        for i in range(count):
            for column in range(others):
                other = column if width > 1 else i
                present = not math.isnan(innovations[0, k, i] + innovations[0, k, other])
                average = 0.0
                for j in range(filters):
                    average += covariances[j, k, i, column]
                average /= filters
                mean[i, column] = average if present else 1.0 if other == i else 0.0
                if len(spreads):
                    row = spreads[i][column * columns :]
                    for j in range(filters):
                        row[j] = covariances[j, k, i, column] - average if present else 0.0
                    row[filters] = anomalies[i, filters] * anomalies[other, filters] - average if present else 0.0
        if width > 1 and math.isnan(factorize(mean, mean, count)):
            gram[0, 0, 0] = math.nan
            return
        _whiten(mean, anomalies)
        _add_gram(gram, anomalies, count, 1.0)
        if len(spreads):
            _whiten(mean, spreads)  # from the left, and then a block at a time from the right
            for row_block in range(others):
                for i in range(count):
                    source = spreads[row_block][i * columns :] if width > 1 else spreads[i][:]
                    for j in range(columns):
                        block[i, j] = source[j]
                _whiten(mean, block)
                _add_gram(gram, block, count, 0.5)
