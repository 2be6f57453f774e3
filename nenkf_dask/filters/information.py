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
from typing import NamedTuple

import numpy as np

from nenkf_dask.kernels.arrays import Array, padded
from nenkf_dask.kernels.jit import part
from nenkf_dask.kernels.linalg import clear, combine, factorize, multiply, whiten


class Information(NamedTuple):
    """Memory for :func:`gather`, and its result."""

    gram: Array  # the first of two is [[C, g], [gᵀ, ·]], with zeros for the filters that are not used
    mean: Array  # R*
    rows: Array  # (2, observations, columns)
    spreads: Array  # spreads[i] holds row i of every S_j - R*, with j running fastest; or it has no rows

    @classmethod
    def allocate(cls, filters: int, count: int, width: int, with_covariances: bool) -> "Information":
        """Make room for predictions whose covariances are (count, width)."""
        columns = padded(filters + 1)
        spreads = count * with_covariances, (count if width > 1 else 1) * columns
        return cls(*map(np.zeros, ((2, filters + 1, columns), (count, width), (2, count, columns), spreads)))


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


@part
def gather(innovations: Array, covariances: Array, used: Array, taking_part: int, memory: Information) -> bool:
    """Sum C and g over one window of the ``taking_part`` filters that are ``used``. False if they are not finite."""
    (filters, cycles, count, width), (gram, mean, rows, spreads) = covariances.shape, memory
    anomalies, block, columns, others = rows[0], rows[1], rows.shape[2], count if width > 1 else 1
    clear(gram[0])
    for unfinished in (anomalies, mean, spreads):  # an earlier window may have left NaN in their padding
        clear(unfinished)
    for k in range(cycles):
        for i in range(count):
            average = 0.0
            for j in range(filters):
                average += innovations[j, k, i] if used[j] else 0.0
            average /= taking_part
            for j in range(filters):
                anomalies[i, j] = average - innovations[j, k, i] if used[j] else 0.0
            anomalies[i, filters] = average
        for i in range(count):
            for column in range(others):
                other = column if width > 1 else i
                present = not math.isnan(anomalies[i, filters] + anomalies[other, filters])
                average = 0.0
                for j in range(filters):
                    average += covariances[j, k, i, column] if used[j] else 0.0
                average /= taking_part
                mean[i, column] = average if present else 1.0 if other == i else 0.0
                if len(spreads):
                    row = spreads[i][column * columns :]
                    for j in range(filters):
                        row[j] = covariances[j, k, i, column] - average if present and used[j] else 0.0
                    row[filters] = anomalies[i, filters] * anomalies[other, filters] - average if present else 0.0
        for i in range(count):
            if math.isnan(anomalies[i, filters]):  # a missing observation gets a row of zeros
                for j in range(filters + 1):
                    anomalies[i, j] = 0.0
        if width > 1 and math.isnan(factorize(mean, mean, count)):
            return False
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
    trace = 0.0  # no entry of a Gram matrix is larger
    for j in range(filters + 1):
        trace += gram[0, j, j]
    return math.isfinite(trace)
